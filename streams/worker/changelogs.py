"""Read the stages' tables from their changelogs, beside the workers and without their folders."""

from collections import defaultdict
from collections.abc import Callable

from operators.core.routing import StageName
from schemas.settings import KafkaSettings
from schemas.topics import Topics
from streams.kafka.client import read_keyed
from streams.worker.internals import RESERVED_PREFIX
from streams.worker.tables import OWNER


def stored_tables(
    kafka: KafkaSettings, stage: StageName, wanted: Callable[[str], bool]
) -> dict[int, dict[str, bytes]]:
    """The `wanted` keys of each partition, as its last whole round left them."""
    tables: defaultdict[int, dict[str, bytes]] = defaultdict(dict)
    rounds: defaultdict[int, dict[str, bytes | None]] = defaultdict(dict)
    for record in read_keyed(kafka, Topics(kafka.topic_prefix).changelog(stage), 0):
        if record.key == OWNER:
            table = tables[record.partition]
            for key, value in rounds.pop(record.partition, {}).items():
                if value is None:
                    table.pop(key, None)
                else:
                    table[key] = value
        elif not record.key.startswith(RESERVED_PREFIX) and wanted(key := record.key.decode()):
            rounds[record.partition][key] = record.value
    return dict(tables)
