"""Apache Kafka, as one broker or three."""

import os
import shutil
import subprocess
from contextlib import closing

from kafka import KafkaAdminClient

from tests.support.processes import ROOT, end, free_port, listening, require, until

# A broker that lives for minutes spends more on optimising its code than that saves.
SHORT_LIVED = {"JDK_JAVA_OPTIONS": "-XX:TieredStopAtLevel=1"}
_BROKER = SHORT_LIVED | {"CLUSTER_ID": "flexwatchTestCluster0A"}


class Kafka:
    def __init__(self, folder, properties=lambda broker: []):
        require(shutil.which("java") and shutil.which("mvn"), "Java 17 and Maven, to run Kafka")
        self.folder, self.port, self.controller = folder, free_port(), free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.properties = properties(self)

    def launch(self):
        with (self.folder / "kafka.log").open("a") as log:
            self.process = subprocess.Popen(
                [ROOT / "deploy/kafka/run.sh", str(self.port), self.folder, *self.properties],
                env=os.environ | _BROKER | {"CONTROLLER_PORT": str(self.controller)},
                stdout=log,
                stderr=log,
            )

    def wait(self):
        until(lambda: listening(self.port) or self.process.poll() is not None, 400, "Kafka")
        assert self.process.poll() is None, (self.folder / "kafka.log").read_text()

    def start(self):
        self.launch()
        self.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        end(self.process)


class Cluster:
    """Three brokers, with every topic on all of them and two needed for a write."""

    def __init__(self, folder):
        self.brokers = [Kafka(folder / f"broker{number}") for number in range(3)]
        self.address = ",".join(one.address for one in self.brokers)
        voters = (f"{n}@127.0.0.1:{one.controller}" for n, one in enumerate(self.brokers))
        shared = [
            f"controller.quorum.voters={','.join(voters)}",
            "default.replication.factor=3",
            "min.insync.replicas=2",
            "offsets.topic.replication.factor=3",
            "offsets.topic.num.partitions=3",
            "transaction.state.log.replication.factor=3",
            "transaction.state.log.min.isr=2",
            "transaction.state.log.num.partitions=3",
            "broker.session.timeout.ms=4000",
            "broker.heartbeat.interval.ms=500",
        ]
        for number, broker in enumerate(self.brokers):
            broker.folder.mkdir()
            broker.properties = [f"node.id={number}", *shared]

    def __enter__(self):
        for broker in self.brokers:
            broker.launch()
        try:
            for broker in self.brokers:
                broker.wait()
            until(lambda: self._registered() == 3, what="the brokers' registration")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for broker in self.brokers:
            end(broker.process)

    def _registered(self):
        with closing(KafkaAdminClient(bootstrap_servers=self.address)) as admin:
            return len(admin.describe_cluster()["brokers"])
