"""What a released worker and sink stored: every topic but the inputs, and the database."""

import gzip
import subprocess
from dataclasses import dataclass
from pathlib import Path

import msgspec
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition

# By topic, without its prefix: for each partition, the key and the value at each offset.
Topics = dict[str, list[list[tuple[bytes | None, bytes | None]]]]
STAGES = ("ledger", "pools", "devices")
_RESERVED = b"__faust\0"
_APPLIED = _RESERVED + b"applied"


@dataclass(frozen=True)
class Recording:
    prefix: str
    topics: Topics
    database: str

    @classmethod
    def load(cls, folder):
        topics, database = (
            gzip.decompress((folder / name).read_bytes())
            for name in ("topics.msgpack.gz", "database.sql.gz")
        )
        return cls(
            prefix_of(folder), msgspec.msgpack.decode(topics, type=Topics), database.decode()
        )

    def save(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        files = {
            "topics.msgpack.gz": msgspec.msgpack.encode(self.topics),
            "database.sql.gz": self.database.encode(),
        }
        for name, content in files.items():
            (folder / name).write_bytes(gzip.compress(content, mtime=0))

    def tables(self):
        """The changelogs, as `Pipeline` takes them."""
        return {
            (stage, number): {
                key.decode(): value
                for key, value in dict(records).items()
                if value is not None and not key.startswith(_RESERVED)
            }
            for stage in STAGES
            for number, records in enumerate(self.topics.get(f"internal.{stage}-changelog", ()))
        }

    def unread(self, stage, number):
        """The records of an internal topic's partition that its table does not reflect."""
        applied = int(dict(self.topics[f"internal.{stage}-changelog"][number])[_APPLIED])
        return [value for _, value in self.topics[f"internal.{stage}"][number][applied:]]

    def published(self, topic, kind):
        values = (value for records in self.topics[topic] for _, value in records)
        return [msgspec.json.decode(value, type=kind) for value in values]

    def restore_topics(self, broker):
        """Into new topics, so that every record gets its offset back."""
        admin = KafkaAdminClient(bootstrap_servers=broker)
        wanted = {
            self.prefix + topic: {
                "num_partitions": len(partitions),
                "replication_factor": 1,
                "configs": _configs(topic),
            }
            for topic, partitions in self.topics.items()
        }
        admin.create_topics(wanted, wait_for_metadata=True)
        admin.close()
        producer = KafkaProducer(bootstrap_servers=broker)
        receipts = [
            producer.send(self.prefix + topic, value, key, partition=number)
            for topic, partitions in self.topics.items()
            for number, records in enumerate(partitions)
            for key, value in records
        ]
        for receipt in receipts:
            receipt.get(60)
        producer.close()

    def restore_database(self, postgres):
        command = [postgres.bin / "psql", postgres.dsn, "-q", "-v", "ON_ERROR_STOP=1"]
        subprocess.run(command, input=self.database, text=True, check=True, capture_output=True)


def folders():
    return sorted(Path(__file__).parent.glob("format-*"))


def prefix_of(folder):
    return f"{folder.name}."


def dump_topics(broker, prefix, names):
    """Without the offsets that transactions take, so those that a table names are counted anew."""
    consumer = KafkaConsumer(bootstrap_servers=broker, isolation_level="read_committed")

    def partitions(name):
        numbers = sorted(consumer.partitions_for_topic(prefix + name))
        return [_records(consumer, TopicPartition(prefix + name, n)) for n in numbers]

    def counted_anew(one, queue):
        if one.key != _APPLIED:
            return one.key, one.value
        return one.key, b"%d" % sum(record.offset < int(one.value) for record in queue)

    topics = {}
    for name in names:
        pairs = zip(partitions(name), partitions(name.removesuffix("-changelog")), strict=True)
        topics[name] = [[counted_anew(one, queue) for one in records] for records, queue in pairs]
    consumer.close()
    return topics


def dump_database(postgres):
    command = [postgres.bin / "pg_dump", postgres.dsn, "--no-owner"]
    lines = subprocess.check_output(command, text=True).splitlines(keepends=True)
    return "".join(one for one in lines if not one.startswith(("--", "\\restrict", "\\unrestrict")))


def _configs(topic):
    """Those of its settings that a worker of any release has needed."""
    if topic == "internal.layout":
        return {"retention.ms": "-1"}
    policy = "compact" if topic.endswith("-changelog") else "delete"
    return {"cleanup.policy": policy, "max.message.bytes": str(8 * 2**20)}


def _records(consumer, partition):
    consumer.assign([partition])
    consumer.seek_to_beginning()
    end, records = consumer.end_offsets([partition])[partition], []
    while consumer.position(partition) < end:
        records += consumer.poll(timeout_ms=200).get(partition, [])
    return records
