"""Reaching Kafka: the options of its clients, and errors that say what is wrong."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from schemas.mqtt import MqttSettings
from schemas.settings import KafkaSettings, UnusableError

# Internal records and table values can be larger than Kafka's default of 1 MB.
MAX_RECORD_BYTES = 8 * 2**20
# How soon a partition that is added to a topic is found. The clients' default is five minutes.
METADATA_AGE_MS = 2000
RESTORE_HELP = 'See "Backup and restore" in docs/kafka.md'


def security(kafka: KafkaSettings) -> dict[str, Any]:
    """Options that kafka-python and aiokafka both take."""
    options: dict[str, Any] = {"security_protocol": "SSL" if kafka.tls else "PLAINTEXT"}
    if kafka.tls:
        options["ssl_context"] = tls_context(kafka)
    if kafka.sasl_mechanism:
        options |= {
            "security_protocol": f"SASL_{options['security_protocol']}",
            "sasl_mechanism": kafka.sasl_mechanism,
            "sasl_plain_username": kafka.sasl_username,
            "sasl_plain_password": kafka.sasl_password,
        }
    return options


def tls_context(server: KafkaSettings | MqttSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=server.tls_ca_file)
        if server.tls_cert_file:
            context.load_cert_chain(server.tls_cert_file, server.tls_key_file)
    except OSError as error:
        files = filter(None, (server.tls_ca_file, server.tls_cert_file, server.tls_key_file))
        raise UnusableError(f"cannot load the TLS files {', '.join(files)}: {error}") from None
    return context


def async_options(kafka: KafkaSettings) -> dict[str, Any]:
    return {"bootstrap_servers": kafka.servers, "client_id": "flexwatch", **security(kafka)}


# For a kafka-python consumer that keeps its own offsets.
READER_OPTIONS = {
    "enable_auto_commit": False,
    "allow_auto_create_topics": False,
    "isolation_level": "read_committed",
    "metadata_max_age_ms": METADATA_AGE_MS,
}


@contextmanager
def client(kind: type, kafka: KafkaSettings, **options: Any) -> Iterator[Any]:
    """A kafka-python client, whose failures come out as `UnusableError`."""
    from kafka.errors import KafkaError

    timeout_ms = int(kafka.connect_seconds * 1000)
    try:
        made = kind(bootstrap_timeout_ms=timeout_ms, **async_options(kafka), **options)
    except (KafkaError, OSError) as error:
        hint = "the login and TLS settings" if kafka.sasl_mechanism or kafka.tls else "--broker"
        raise UnusableError(
            f"cannot reach Kafka at {kafka.broker} ({error}): check that it runs, and {hint}"
        ) from None
    try:
        yield made
    except KafkaError as error:
        raise UnusableError(f"Kafka at {kafka.broker} failed: {error}") from None
    finally:
        made.close()
