"""Topics that an administrator made, compressed, widened or let expire."""

import json

import msgspec
from kafka import KafkaConsumer, KafkaProducer, OffsetAndMetadata, TopicPartition

from flexwatch import Membership, Reading
from schemas.topics import Topics
from streams.kafka import topics
from streams.kafka.checks import problems
from streams.kafka.requirements import all_topics
from tests.support.kafka import Kafka
from tests.support.pools import at
from tests.support.processes import end, get, until
from tests.support.site import Site

ROOMY = {"max.message.bytes": "8388608"}


def create(site, name, partitions=2, **configs):
    with site.admin() as admin:
        wanted = {"num_partitions": partitions, "replication_factor": 1, "configs": configs}
        admin.create_topics({site.topic(name): wanted}, wait_for_metadata=True)


def loads(site):
    return {one.start: one.measured_kw for one in site.read("pool-intervals")}


def test_a_worker_refuses_topics_that_would_lose_state_and_names_every_setting(site):
    create(site, "internal.ledger-changelog", **ROOMY)
    create(site, "internal.pools-changelog", **ROOMY | {"cleanup.policy": "compact,delete"})
    create(site, "internal.ledger", partitions=3, **ROOMY)
    create(site, "internal.pools")
    create(site, "internal.layout", partitions=1)
    create(site, "readings", **{"cleanup.policy": "compact"})
    result = site.run("worker")
    line = result.stderr.splitlines()[-1]
    assert result.returncode == 2
    for named in (
        "internal.ledger-changelog has cleanup.policy=delete, which must be compact",
        "internal.pools-changelog has cleanup.policy=compact,delete, which must be compact",
        "internal.ledger has 3 partitions, and must have 2",
        "internal.pools has max.message.bytes=1048588, which must be at least 8388608",
        "internal.layout has retention.ms=604800000, which must be -1",
        "readings has cleanup.policy=compact, which must be delete",
    ):
        assert site.topic(named) in line
    assert site.raw("internal.layout") == []


def test_topics_made_as_listed_pass_the_check_which_creates_none(site):
    checked = site.run("topics", "--check", connect_seconds=3)
    assert checked.returncode == 2
    assert checked.stdout.count("does not exist") == len(all_topics(site.settings))
    listed = site.run("topics", broker="127.0.0.1:1").stdout.splitlines()
    for name, partitions, *words in (
        line.split() for line in listed if line.startswith(site.topic(""))
    ):
        required = dict(word.replace(">", "").split("=") for word in words if word[0] != "(")
        create(site, name.removeprefix(site.topic("")), int(partitions.strip("()")), **required)
    checked = site.run("topics", "--check")
    assert checked.returncode == 0
    assert f"warning: the topic {site.topic('shares')} has retention.ms=604800000" in checked.stdout
    assert checked.stdout.endswith("is ready for a worker\n")


def test_the_topics_that_a_worker_creates_draw_no_advice(site):
    topics.prepare(site.settings)
    assert problems(site.settings) == []


def test_a_broker_that_cannot_keep_transactions_is_named(tmp_path):
    with Kafka(tmp_path, lambda _: ["transaction.state.log.replication.factor=3"]) as broker:
        result = Site(broker, tmp_path).run("worker", connect_seconds=6)
    assert result.returncode == 2
    assert "transaction.state.log.replication.factor" in result.stderr.splitlines()[-1]


def test_every_codec_is_read_by_the_worker_tail_and_the_sink(site, postgres):
    topics.prepare(site.settings)
    codecs = {"internal.layout": "lz4", "readings": "zstd", "memberships": "snappy"}
    codecs |= {"internal.pools": "gzip", "pool-intervals": "zstd", "rejected": "snappy"}
    for name, codec in codecs.items():
        site.configure(name, {"compression.type": codec})
    # The layout is written again, and so compressed.
    site.expire("internal.layout")
    site.worker()
    site.spawn("sink", "--postgres", postgres.dsn)
    site.send([Membership("h", "p"), Reading("h", at(0), 1.0)])
    site.send_raw("readings", b"not json")
    until(lambda: postgres.rows("SELECT measured_kw FROM pool_intervals") == [(4,)])
    until(lambda: site.read("rejected"))
    for name in codecs.keys() - {"internal.pools"}:
        assert json.loads(site.run("tail", name, "--until-idle", "0").stdout.splitlines()[0])


def test_tail_shows_no_aborted_record_and_no_schema_id(site):
    topics.create_public(site.settings)
    producer = KafkaProducer(bootstrap_servers=site.values["broker"], transactional_id="user")
    producer.init_transactions()
    for value, finish in (
        (b'{"n":1}', producer.abort_transaction),
        (b'\0\0\0\0\x07{"n":2}', producer.commit_transaction),
    ):
        producer.begin_transaction()
        producer.send(site.topic("prices"), value).get(30)
        finish()
    producer.close()
    assert site.run("tail", "prices", "--until-idle", "0.5").stdout == '{"n":2}\n'


def test_input_is_read_from_within_a_batch_and_none_of_an_aborted_transaction(site):
    topics.prepare(site.settings)
    site.send([Membership("h", "p")])
    where = TopicPartition(site.topic("readings"), 0)
    broker = {"bootstrap_servers": site.values["broker"]}
    producer = KafkaProducer(**broker, transactional_id="meter hub", linger_ms=1000)
    producer.init_transactions()
    for first, finish in ((0, producer.commit_transaction), (3, producer.abort_transaction)):
        producer.begin_transaction()
        for slot in range(first, first + 3):
            reading = msgspec.json.encode(Reading("h", at(slot), 1.0))
            producer.send(where.topic, reading, partition=0)
        producer.flush()
        finish()
    producer.begin_transaction()
    producer.send(where.topic, b"last", partition=0)
    producer.commit_transaction()
    producer.close()
    reader = KafkaConsumer(**broker, group_id=Topics(site.values["topic_prefix"]).intake_group)
    reader.commit({where: OffsetAndMetadata(2, "", -1)})
    reader.close()
    site.worker()
    until(lambda: site.read("rejected") and loads(site))
    assert loads(site) == {at(2): 4}
    assert [one.source.offset for one in site.read("rejected")] == [8]


def test_an_added_partition_is_read_within_seconds_and_a_tombstone_is_explained(site):
    site.worker()
    site.send([Membership("h", "p")])
    with site.admin() as admin:
        admin.create_partitions({site.topic("readings"): 5})
    producer = KafkaProducer(bootstrap_servers=site.values["broker"])
    until(lambda: len(producer.partitions_for(site.topic("readings"))) == 5)
    reading = b'\0\0\0\0\x07{"household":"h","start":"2025-01-06T00:00:00Z","kwh":1}'
    for value in (None, reading):
        producer.send(site.topic("readings"), value, b"h", partition=4).get(30)
    producer.close()
    # Far below the five minutes that the clients wait by default.
    until(lambda: loads(site) == {at(0): 4}, 60)
    [tombstone] = site.read("rejected")
    assert "A tombstone deletes nothing" in tombstone.reason


def test_input_that_expired_unread_is_reported_once_and_the_rest_is_read(site):
    worker = site.worker()
    site.send([Membership("h", "p"), Reading("h", at(0), 1.0)])
    until(lambda: loads(site))
    end(worker)
    site.send([Reading("h", at(0, hour), 1.0) for hour in (1, 2)])
    site.expire("readings")
    site.expire("memberships")
    site.send([Reading("h", at(0, 3), 2.0)])
    worker = site.worker()
    until(lambda: loads(site).get(at(0, 3)) == 8)
    [gone] = site.read("rejected")
    assert (gone.code, gone.source.topic, gone.source.offset) == (
        "expired",
        site.topic("readings"),
        1,
    )
    assert gone.reason.startswith("offsets 1 to 2 of partition") and gone.reason in site.log
    assert 'flexwatch_rejections_total{reason="expired"} 1' in get(worker.port, "/metrics")[1]

    end(worker)
    site.send_raw("internal.pools", b"unread")
    site.expire("internal.pools")
    site.worker()
    later = until(lambda: [one for one in site.read("rejected") if one != gone])
    assert {(one.code, one.source.topic) for one in later} == {
        ("expired", site.topic("internal.pools"))
    }


def test_publish_enrols_nobody_because_the_memberships_have_expired(site, tmp_path):
    site.send([Membership("h", "north")])
    site.expire("memberships")
    (tmp_path / "r.csv").write_text("household,start,kwh\nh,2025-01-06T00:00:00Z,1\n")
    (tmp_path / "a.csv").write_text(
        "id,pool,start,end,direction\na,south,2025-01-06T00:00:00Z,2025-01-06T01:00:00Z,reduce\n"
    )
    files = ["--readings", tmp_path / "r.csv", "--activations", tmp_path / "a.csv"]
    assert site.run("publish", *files, "--interval", 15).stdout == "2 messages published\n"
    assert site.raw("memberships") == []
