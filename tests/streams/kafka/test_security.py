import subprocess

import pytest

from flexwatch import Membership, Reading
from tests.support.pools import at
from tests.support.services import Kafka, Site, free_port, until

PASSWORD = "s3cret-word"


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """A broker whose second listener wants TLS and a SASL login."""
    folder, port = tmp_path_factory.mktemp("tls"), free_port()
    key, certificate, both = (folder / name for name in ("key.pem", "cert.pem", "both.pem"))
    request = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=localhost"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    login = (
        f'org.apache.kafka.common.security.plain.PlainLoginModule required user_ops="{PASSWORD}";'
    )

    def properties(broker):
        return [
            f"listeners=PLAINTEXT://{broker.address},SASL_SSL://127.0.0.1:{port},"
            f"CONTROLLER://127.0.0.1:{broker.controller}",
            "listener.security.protocol.map=PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT",
            "sasl.enabled.mechanisms=PLAIN",
            f"listener.name.sasl_ssl.plain.sasl.jaas.config={login}",
            "ssl.keystore.type=PEM",
            f"ssl.keystore.location={both}",
        ]

    broker = Kafka(folder, properties)
    subprocess.run([*request.split(), *names], check=True, capture_output=True)
    both.write_text(key.read_text() + certificate.read_text())
    with broker:
        login = {"sasl_mechanism": "PLAIN", "sasl_username": "ops", "sasl_password": PASSWORD}
        yield (
            broker,
            login | {"broker": f"127.0.0.1:{port}", "tls": True, "tls_ca_file": str(certificate)},
        )


def test_a_worker_logs_in_over_tls_and_keeps_the_password_out_of_its_log(guarded, tmp_path):
    with Site(guarded[0], tmp_path, **guarded[1]) as site:
        site.spawn("worker", "--verbose")
        site.send([Membership("h", "p"), Reading("h", at(0), 1.0)])
        assert until(lambda: site.read("pool-intervals"))[0].measured_kw == 4
        assert PASSWORD not in site.log + repr(site.settings)


@pytest.mark.parametrize("wrong", [{"sasl_password": "not-the-word"}, {"tls_ca_file": ""}])
def test_a_wrong_login_or_an_unknown_certificate_is_a_clear_error(guarded, tmp_path, wrong):
    result = Site(guarded[0], tmp_path, **guarded[1]).run("worker", connect_seconds=3, **wrong)
    assert result.returncode == 2
    assert "check that it runs, and the login and TLS settings" in result.stderr
    assert "-word" not in result.stderr
