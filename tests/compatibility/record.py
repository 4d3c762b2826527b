"""Record what this checkout stores and offers: `python -m tests.compatibility.record format-N`.

Run it once, on the commit that releases a format. It needs Kafka and PostgreSQL, as the tests do.
"""

import signal
import sys
import tempfile
import time
from itertools import takewhile
from pathlib import Path

from schemas.codec import unpack
from schemas.outputs import OUTPUTS
from tests.compatibility import story
from tests.compatibility.recording import STAGES, Recording, dump_database, dump_topics, prefix_of
from tests.compatibility.surface import surface
from tests.support.kafka import Kafka
from tests.support.postgres import Postgres
from tests.support.processes import end, until
from tests.support.site import Site

# Long enough for the horizon to follow the clock, and for the sink to catch up.
_SETTLE_SECONDS = 12


def record(site, postgres):
    broker, prefix = site.values["broker"], site.values["topic_prefix"]
    site.send(story.stored())
    worker, sink = site.worker(), site.spawn("sink", "--postgres", postgres.dsn)
    site.finals(4)
    time.sleep(_SETTLE_SECONDS)
    assert end(worker, signal.SIGTERM) == end(sink, signal.SIGTERM) == 0
    changelogs = [f"internal.{stage}-changelog" for stage in STAGES]
    topics = dump_topics(broker, prefix, ["internal.layout", *changelogs, *OUTPUTS])

    # The queues are taken later than the tables, as if the stages had fallen behind.
    site.send(story.unread())
    worker = site.worker()
    until(lambda: any(one.request == story.UNREAD.id for one in site.read("dispatches")))
    assert end(worker, signal.SIGTERM) == 0
    queues = dump_topics(broker, prefix, [f"internal.{stage}" for stage in STAGES])
    for name, partitions in queues.items():
        topics[name] = [list(takewhile(before_the_decision, records)) for records in partitions]
    return Recording(prefix, topics, dump_database(postgres))


def before_the_decision(record):
    """A request's activation is sent only after its decision is stored, which this one is not."""
    activations = [
        one["activation"] for one in unpack(record[1], list[dict]) if one["type"] == "Command"
    ]
    return all(one["id"] != story.UNREAD.id for one in activations)


def main():
    target = Path(__file__).parent / sys.argv[1]
    with (
        tempfile.TemporaryDirectory() as name,
        Kafka(Path(name)) as kafka,
        Postgres() as postgres,
        Site(kafka, Path(name), topic_prefix=prefix_of(target), **story.SETTINGS) as site,
    ):
        record(site, postgres).save(target)
    (target / "surface.txt").write_text("".join(f"{line}\n" for line in sorted(surface())))


if __name__ == "__main__":
    main()
