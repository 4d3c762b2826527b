"""Each revision is reported once, through a server's faults. No Kafka is needed for this."""

import ssl
from contextlib import closing

import pytest
from msgspec.structs import replace

from flexwatch import load_settings
from schemas.openadr import Origin
from streams.bridges.metrics import BridgeMetrics
from streams.bridges.ven_memory import VenMemory
from streams.bridges.ven_reports import Reporter
from streams.bridges.vtn import Vtn, VtnError
from tests.support.pools import Plain, asked
from tests.support.processes import certify
from tests.support.vtn import CLIENT, SECRET, StandIn

LOGIN = {"openadr_client_id": CLIENT, "openadr_client_secret": SECRET}


def test_a_lost_answer_a_refusal_and_the_field_of_3_0(tmp_path, caplog):
    result = Plain(homes=3, minutes=60).verify(asked(kw=3))
    with StandIn() as server:
        names = [server.call("POST", "events", {})["id"] for _ in range(2)]
        records = [
            replace(result, activation=name, openadr=Origin(name, "winter", ()))
            for name in (*names, "of another server")
        ]
        settings = load_settings(
            openadr_url=server.url, openadr_version="3.0", data_dir=str(tmp_path), **LOGIN
        )
        with closing(Vtn(settings.openadr)) as vtn, closing(VenMemory(settings, vtn.url)) as memory:
            memory.note_events(dict.fromkeys(names, b"{}"), [])
            reporter = Reporter(settings.openadr, vtn, memory, BridgeMetrics(settings))
            reporter.take(records)
            answer = server.answer

            def stored_but_failing(method, path, *rest):
                given = answer(method, path, *rest)
                return (502, "") if (method, path) == ("POST", "/reports") else given

            server.answer = stored_but_failing
            with pytest.raises(VtnError, match="502"):
                reporter.post()
            server.answer = answer
            del server.held["events"][names[1]]
            reporter.post()
            assert memory.reported == {(names[0], result.revision)}
        [report] = server.call("GET", "reports")
    assert (report["eventID"], report["programID"]) == (names[0], "winter")
    assert f"'{names[1]} revision 1 (final)' is refused" in caplog.text


def test_https_needs_a_certificate_that_is_trusted(tmp_path):
    key, certificate = certify(tmp_path)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    with StandIn(context) as server:
        settings = load_settings(openadr_url=f"https://127.0.0.1:{server.port}", **LOGIN).openadr
        with closing(Vtn(settings)) as vtn, pytest.raises(VtnError, match="CERTIFICATE_VERIFY"):
            list(vtn.events())
        with closing(Vtn(replace(settings, tls_ca_file=str(certificate)))) as vtn:
            assert list(vtn.events()) == []
    assert SECRET not in repr(settings)
