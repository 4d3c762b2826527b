"""The private parts of Faust and aiokafka that streams/worker/internals.py builds on."""

import inspect
import re
from pkgutil import resolve_name

import pytest

from streams.worker import internals

FETCHER, DRIVER = "aiokafka.consumer.fetcher", "faust.transport.drivers.aiokafka"
THREAD = f"{DRIVER}:AIOKafkaConsumerThread"
# The class, its part, the arguments if that is a method, and the function that needs it.
PARTS = [
    ("faust.stores.rocksdb:Store", "_db_for_partition", ["partition"], "rocksdb_of"),
    ("faust.stores.rocksdb:Store", "offset_key", None, "OFFSET_KEY"),
    (f"{DRIVER}:Consumer", "_thread", None, "with_consumer and rejoin"),
    (f"{DRIVER}:Consumer", "_new_consumer_thread", [], "read_committed"),
    (THREAD, "_create_worker_consumer", ["transport"], "read_committed"),
    (THREAD, "_ensure_consumer", [], "with_consumer and rejoin"),
    (THREAD, "thread_loop", None, "with_consumer and rejoin"),
    ("aiokafka:AIOKafkaConsumer", "_isolation_level", None, "read_committed"),
    ("aiokafka:AIOKafkaConsumer", "_fetch_max_wait_ms", None, "read_committed"),
    ("aiokafka:AIOKafkaConsumer", "_coordinator", None, "rejoin"),
    ("aiokafka.consumer.group_coordinator:GroupCoordinator", "request_rejoin", [], "rejoin"),
    (f"{FETCHER}:PartitionRecords", "_consumer_record", ["tp", "record"], "hand_over_batches"),
]


def source_of(kind):
    """That of the modules which define the class and its bases."""
    modules = {inspect.getmodule(one) for one in kind.__mro__ if one is not object}
    return "".join(map(inspect.getsource, modules))


@pytest.mark.parametrize(("owner", "part", "arguments", "user"), PARTS, ids=[p[1] for p in PARTS])
def test_a_private_part_is_where_it_was(owner, part, arguments, user):
    kind = resolve_name(owner)
    moved = f"{owner}.{part} has moved or changed: mend {user} in {internals.__name__}"
    # Setting a part that the library no longer reads would fail silently.
    assert re.search(rf"self\.{part}\b(?! = )", source_of(kind)), moved
    if arguments is not None:
        assert list(inspect.signature(getattr(kind, part)).parameters)[1:] == arguments, moved


def test_fausts_own_key_has_the_reserved_prefix():
    assert resolve_name("faust.stores.rocksdb:Store").offset_key.startswith(
        internals.RESERVED_PREFIX
    )


def test_every_private_part_in_use_is_listed():
    used = set(re.findall(r"(?:\.|    def )(_[a-z]\w*)", inspect.getsource(internals)))
    assert used == {part for _, part, _, _ in PARTS if part.startswith("_")}
