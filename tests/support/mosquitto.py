"""A real MQTT broker on loopback, with TLS, a login, and sessions that outlast a restart."""

import getpass
import shutil
import signal
import subprocess
from contextlib import contextmanager

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.support.processes import PASSWORD, certify, end, free_port, listening, require, until


class Mosquitto:
    def __init__(self, folder):
        found = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
        self.program, self.folder, self.port = require(found, "mosquitto"), folder, free_port()
        key, self.certificate = certify(folder)
        passwords = folder / "passwords"
        subprocess.run(["mosquitto_passwd", "-b", "-c", passwords, "ops", PASSWORD], check=True)
        lines = [
            f"user {getpass.getuser()}",
            f"listener {self.port} 127.0.0.1",
            f"certfile {self.certificate}",
            f"keyfile {key}",
            f"password_file {passwords}",
            "persistence true",
            f"persistence_location {folder}/",
            "max_queued_messages 100000",
        ]
        (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        self.login = {
            "mqtt_broker": f"127.0.0.1:{self.port}",
            "mqtt_tls": True,
            "mqtt_tls_ca_file": str(self.certificate),
            "mqtt_username": "ops",
            "mqtt_password": PASSWORD,
        }

    def start(self):
        with (self.folder / "mosquitto.log").open("a") as log:
            command = [self.program, "-c", self.folder / "mosquitto.conf"]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        until(lambda: listening(self.port), 20, "mosquitto")

    def stop(self):
        end(self.process, signal.SIGTERM)

    def publish(self, messages):
        with self._client() as client:
            for sent in [client.publish(topic, payload, qos=1) for topic, payload in messages]:
                sent.wait_for_publish(60)

    @contextmanager
    def _client(self):
        client = Client(CallbackAPIVersion.VERSION2)
        client.tls_set(str(self.certificate))
        client.username_pw_set("ops", PASSWORD)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        until(client.is_connected, 20, "the connection")
        yield client
        client.disconnect()
        client.loop_stop()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        end(self.process)
