"""An installation of flexwatch on a broker."""

import os
import secrets
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import msgspec
from kafka import KafkaAdminClient, TopicPartition
from kafka.admin import ConfigResource

from flexwatch.jobs.publish import record
from schemas.settings import Settings
from schemas.topics import MESSAGE_OF
from streams.kafka import client, topics
from tests.support.processes import ROOT, end, free_port, get, until


class Site:
    """One installation on a broker: its own topic prefix, settings and processes."""

    def __init__(self, kafka, folder, **settings):
        self.folder, self.processes = folder, []
        self.values = {
            "broker": kafka.address,
            "topic_prefix": f"t{secrets.token_hex(3)}.",
            "timezone": "Europe/Copenhagen",
            "shards": 2,
            "settle_seconds": 1,
            "session_seconds": 4,
            "data_dir": str(folder / "data"),
        } | settings

    @property
    def settings(self) -> Settings:
        from flexwatch import load_settings

        return load_settings(**self.values)

    def _command(self, arguments, changes):
        """`tamper` names a function of `tests.support.tampered`, and `source` another release."""
        values = self.values | changes
        tamper, source = values.pop("tamper", None), values.pop("source", ROOT)
        program = ["tests.support.tampered", *tamper] if tamper else ["flexwatch"]
        variables = {f"FLEXWATCH_{name.upper()}": str(value) for name, value in values.items()}
        return {
            "args": [sys.executable, "-P", "-m", *map(str, (*program, *arguments))],
            "env": os.environ | variables | {"PYTHONPATH": f"{source}{os.pathsep}{ROOT}"},
        }

    def run(self, *arguments, **changes):
        return subprocess.run(
            **self._command(arguments, changes), capture_output=True, text=True, timeout=200
        )

    def spawn(self, *arguments, **changes):
        return self.launch(**self._command(arguments, changes))

    def launch(self, args, env=None):
        with (self.folder / "output").open("a") as log:
            self.processes.append(
                subprocess.Popen(args, env=env, stdout=log, stderr=log, cwd=self.folder)
            )
        return self.processes[-1]

    def worker(self, ready=True, **changes):
        port = free_port()
        process = self.spawn("worker", metrics_port=port, **changes)
        process.port = port
        if ready:
            until(
                lambda: get(port, "/readyz")[0] == 200 or process.poll() is not None,
                what="readiness",
            )
            assert process.poll() is None, self.log
        return process

    @property
    def log(self):
        return (self.folder / "output").read_text()

    def topic(self, name):
        return self.values["topic_prefix"] + name

    def admin(self):
        return closing(KafkaAdminClient(bootstrap_servers=self.values["broker"]))

    def configure(self, name, configs):
        with self.admin() as admin:
            resource = ConfigResource("TOPIC", self.topic(name), configs)
            admin.alter_configs([resource])

            def applied():
                held = admin.describe_configs([resource])["topic"][self.topic(name)]
                return all(held.get(key, {}).get("value") == configs[key] for key in configs)

            until(applied, what="the new setting")

    def expire(self, name, before=-1):
        """As Kafka's retention would, delete the records before an offset, or all."""
        with self.admin() as admin:
            [topic] = admin.describe_topics([self.topic(name)])
            numbers = range(len(topic["partitions"]))
            admin.delete_records({TopicPartition(self.topic(name), n): before for n in numbers})

    def await_log(self, text, seconds=90):
        until(lambda: text in self.log, seconds, f"{text!r} in the log")

    def send(self, messages):
        settings = self.settings
        topics.create_public(settings)
        # Playwright keeps an event loop running in this thread.
        with ThreadPoolExecutor(1) as thread:
            records = [record(settings, one) for one in messages]
            thread.submit(client.write, settings.kafka, [records]).result()

    def send_raw(self, topic, *values):
        settings = self.settings
        topics.create_public(settings)
        client.write(
            settings.kafka, [[(settings.kafka.topic_prefix + topic, None, v) for v in values]]
        )

    def raw(self, topic):
        kafka = self.settings.kafka
        return list(client.read(kafka, kafka.topic_prefix + topic, 0))

    def read(self, topic):
        return [msgspec.json.decode(value, type=MESSAGE_OF[topic]) for value in self.raw(topic)]

    def finals(self, count, seconds=120):
        """The standing verifications, once so many are final."""

        def standing():
            records = sorted(self.read("verifications"), key=lambda one: one.revision)
            latest = {one.activation: one for one in records}
            return sum(one.status == "final" for one in latest.values()) >= count and latest

        return until(standing, seconds, "the final verifications")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            end(process)
        if self.processes:
            print(self.log[-6000:])
