import re

import pytest
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
)

from flexwatch import Membership, Reading
from streams.kafka import topics
from tests.support.kafka import Kafka
from tests.support.pools import at
from tests.support.processes import PASSWORD, certify, free_port, until
from tests.support.site import Site


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """A broker whose second listener wants TLS and a SASL login, and allows what ACLs do."""
    folder, port = tmp_path_factory.mktemp("tls"), free_port()
    (key, certificate), both = certify(folder), folder / "both.pem"
    users = " ".join(f'user_{name}="{PASSWORD}"' for name in ("ops", "worker", "publish", "sink"))
    login = f"org.apache.kafka.common.security.plain.PlainLoginModule required {users};"

    def properties(broker):
        return [
            f"listeners=PLAINTEXT://{broker.address},SASL_SSL://127.0.0.1:{port},"
            f"CONTROLLER://127.0.0.1:{broker.controller}",
            "listener.security.protocol.map=PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT",
            "sasl.enabled.mechanisms=PLAIN",
            "authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users=User:ANONYMOUS;User:ops",
            f"listener.name.sasl_ssl.plain.sasl.jaas.config={login}",
            "ssl.keystore.type=PEM",
            f"ssl.keystore.location={both}",
        ]

    broker = Kafka(folder, properties)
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


def listed_acls(site):
    """Those that `flexwatch topics` prints, for a user named as the first of their commands."""
    lines = site.run("topics").stdout.partition("OPERATIONS\n")[2].splitlines()[:-1]
    for commands, resource, name, operations in (re.split(r"  +", line) for line in lines):
        pattern = ResourcePattern(
            ResourceType[resource.upper().replace("-", "_")],
            name.rstrip("*"),
            ACLResourcePatternType["PREFIXED" if name.endswith("*") else "LITERAL"],
        )
        for word in operations.replace("Configs", "_Configs").upper().split(", "):
            user = f"User:{commands.partition(',')[0]}"
            yield ACL(user, "*", ACLOperation[word], ACLPermissionType.ALLOW, pattern)


def test_the_listed_acls_are_enough_and_a_missing_one_is_named(guarded, tmp_path):
    broker, login = guarded
    with Site(broker, tmp_path, **login) as site:
        root = Site(broker, tmp_path, topic_prefix=site.topic(""))
        refused = site.run("worker", sasl_username="worker")
        assert (refused.returncode, "layout needs an ACL" in refused.stderr) == (2, True)
        topics.prepare(root.settings)
        acls = list(listed_acls(site))
        withheld = {
            (site.topic("shares"), "WRITE"): "shares needs an ACL for DescribeConfigs, Write",
            (
                site.topic("readings"),
                "DESCRIBE_CONFIGS",
            ): "readings needs an ACL for DescribeConfigs",
            (site.topic("stages"), "READ"): "stages needs an ACL for Read",
            (site.topic("internal."), "WRITE"): "internal. need an ACL for Write",
        }

        def grant(wanted):
            chosen = [
                one
                for one in acls
                if ((one.resource_pattern.resource_name, one.operation.name) in withheld) == wanted
            ]
            with root.admin() as admin:
                assert not admin.create_acls(chosen)["failed"]

        grant(False)
        for command in (["worker"], ["topics", "--check"]):
            refused = site.run(*command, sasl_username="worker")
            assert refused.returncode == 2
            for text in withheld.values():
                assert text in refused.stdout + refused.stderr
        grant(True)
        worker = site.worker(sasl_username="worker")
        simulating = ["simulate", "--homes", 8, "--days", 17, "--interval", 15]
        assert site.run(*simulating, sasl_username="publish").returncode == 0
        until(lambda: site.run("tail", "shares", "--until-idle", 0, sasl_username="sink").stdout)

        with root.admin() as admin:
            [acl] = [
                one
                for one in acls
                if one.resource_pattern.resource_name.endswith(".rejected")
                and one.principal == "User:worker"
                and one.operation.name == "WRITE"
            ]
            acl.permission_type = ACLPermissionType.DENY
            admin.create_acls([acl])
        until(lambda: root.send_raw("readings", b"not json") or worker.poll() == 2)
        assert "rejected needs an ACL for Write" in site.log
