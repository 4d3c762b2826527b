"""Let aiokafka hand over input records as it parsed them.

It copies each into an object of eleven fields, which costs more than all that intake does with it.
The parsed record has `value` and `offset` already.
"""

from typing import Any

from aiokafka.consumer.fetcher import PartitionRecords

_topics: set[str] = set()
_copy = PartitionRecords._consumer_record


def skip_copies(topics: list[str]) -> None:
    """For every consumer in this process. Other topics, such as Faust's, are left as they are."""
    _topics.update(topics)
    PartitionRecords._consumer_record = _record


def _record(self: Any, where: Any, record: Any) -> Any:
    return record if where.topic in _topics else _copy(self, where, record)
