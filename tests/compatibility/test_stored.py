"""What a release stored opens whole, and is carried on from."""

import signal
from collections import Counter
from decimal import Decimal

import msgspec
import pytest
from pytest import approx

from flexwatch import (
    Detection,
    Dispatch,
    Flexibility,
    FlexOffer,
    HouseholdShare,
    Pipeline,
    PlugIn,
    PoolInterval,
    Reading,
    Rejection,
    Schedule,
    Settings,
    Settlement,
    Verification,
)
from operators.core.columns import Column
from operators.core.routing import Routed
from operators.pools import handover
from schemas import codec
from schemas.internal import DeviceMessage, LedgerMessage, PoolMessage, Watermark
from tests.compatibility import story
from tests.compatibility.recording import Recording, folders
from tests.support.pools import asked, at, of
from tests.support.processes import end, until
from tests.support.site import Site

MESSAGES = {
    "ledger": list[LedgerMessage],
    "pools": list[PoolMessage],
    "devices": list[DeviceMessage],
}
# By arithmetic, the kWh of each activation that was not final when the recording ended.
STILL_DUE = {"provisional": 8, "running": 16, "decided": 8, "unread": 4, "announced": 0}


@pytest.fixture(params=folders(), ids=lambda folder: folder.name)
def recording(request):
    return Recording.load(request.param)


def opened(recording, tables=None, **changes):
    pipeline = Pipeline(Settings(**story.SETTINGS | changes), tables or recording.tables())
    for stage, number in recording.tables():
        for record in recording.unread(stage, number):
            for message in codec.unpack(record, MESSAGES[stage]):
                # As in a worker, watermarks from before the start do not count.
                if not isinstance(message, Watermark):
                    pipeline.route([Routed(stage, number, message)])
    return pipeline


def carried_on(pipeline):
    outputs = pipeline.poll()
    pipeline.send(story.later())
    return outputs + pipeline.poll()


def check_later_results(verifications):
    assert {one.activation for one in verifications} == STILL_DUE.keys()
    finals = [one for one in verifications if one.status == "final"]
    assert {one.activation: one.response_kwh.value for one in finals} == approx(STILL_DUE, abs=0.7)
    assert len(finals) == len(STILL_DUE)
    revisions = [one.revision for one in verifications if one.activation == "provisional"]
    assert revisions == [*range(2, 2 + len(revisions))]


def test_open_activations_get_their_results_and_no_final_is_reissued(recording):
    outputs = carried_on(opened(recording))
    check_later_results(of(Verification, outputs))
    assert of(Rejection, outputs) == []
    assert [
        one for one in of(PoolInterval, outputs) if one.start < at(31) and not one.activation
    ] == []


def test_stored_sums_gain_the_columns_that_show_faults(recording):
    pipeline = opened(recording)
    pipeline.poll()
    for name in ("paid", "provisional"):
        evidence = pipeline.facts()["p"].evidence(name)
        # The cut put the meters below all of their week's readings.
        assert (evidence.sums[Column.PLACE, evidence.span][evidence.response] < 0).all()


def test_a_detection_is_not_announced_again(recording):
    before = {(one.activation, one.kind) for one in recording.published("detections", Detection)}
    after = {(one.activation, one.kind) for one in of(Detection, carried_on(opened(recording)))}
    assert ("running", "response_started") in before - after
    assert ("running", "response_ended") in after - before


def test_a_correction_revises_a_stored_final_from_its_stored_amount(recording):
    [paid] = [
        one
        for one in recording.published("settlements", Settlement)
        if one.revision == 1 and one.activation == "paid"
    ]
    was = story.readings(at(27, 17), at(27, 18))[0]
    pipeline = opened(recording)
    pipeline.poll()
    pipeline.send([Reading(was.household, was.start, was.kwh + 0.4, revision=1)])
    outputs = pipeline.poll()
    [revised] = [one for one in of(Settlement, outputs) if one.activation == "paid"]
    # 0.4 kWh less is paid at 0.50, and 0.4 more is penalised at 0.25.
    assert (revised.revision, float(revised.amount_change)) == (2, approx(-0.30, abs=0.011))
    assert revised.amount == paid.amount + revised.amount_change
    shares = [one.amount for one in of(HouseholdShare, outputs) if one.activation == "paid"]
    assert (len(shares), sum(shares)) == (8, revised.amount)


def test_a_decided_request_stays_decided_and_an_unread_one_is_dispatched(recording):
    pipeline = opened(recording)
    pipeline.send([story.DECIDED])
    outputs = pipeline.poll()
    assert Counter((one.request, one.kw) for one in of(Dispatch, outputs)) == {("unread", 0.5): 8}
    assert of(Rejection, outputs) == []


@pytest.mark.parametrize("recording", folders()[2:], indirect=True, ids=lambda one: one.name)
def test_a_stored_booking_leaves_only_the_rest_of_the_homes_bounds(recording):
    pipeline = opened(recording)
    pipeline.send([msgspec.structs.replace(story.DECIDED, id="beside")])
    [rejected] = of(Rejection, pipeline.poll())
    assert "0 to 4 kW is available" in rejected.reason


def test_the_horizon_holds_and_every_stored_id_stays_taken(recording):
    pipeline = opened(recording)
    reused = [asked(name, day=30, hour=3, pool="q") for name in ("expired", "paid", "decided")]
    pipeline.send([*reused, asked("expired", day=30, hour=3), Reading("h00", at(20), 1.0)])
    outputs = pipeline.poll()
    assert [one.code for one in of(Rejection, outputs)] == ["conflict"] * 3 + ["too_old"] * 2
    assert {one.activation for one in of(Verification, outputs)} <= STILL_DUE.keys()


@pytest.mark.parametrize("recording", folders()[1:], indirect=True, ids=lambda one: one.name)
def test_stored_activations_keep_the_terms_that_they_were_stored_with(recording):
    outputs = carried_on(opened(recording, baseline="caiso", price_per_kwh=2.0))
    stored = [
        one for one in of(Settlement, outputs) if one.activation in ("provisional", "running")
    ]
    assert {(one.baseline, one.price_per_kwh) for one in stored} == {("online", 0.5)}


@pytest.mark.parametrize("recording", folders()[:1], indirect=True, ids=lambda one: one.name)
def test_activations_of_format_1_keep_the_settings_of_the_upgrade(recording):
    changes = {"baseline": "caiso", "min_performance": 0.1, "price_per_kwh": 2.0}
    upgraded = opened(recording, **changes)
    assert [one.activation for one in of(Verification, upgraded.poll())] == ["provisional"]
    outputs = carried_on(Pipeline(Settings(**story.SETTINGS), upgraded.tables))
    assert {one.activation for one in of(Verification, outputs)} == STILL_DUE.keys()
    terms = {(one.baseline, one.price_per_kwh) for one in of(Settlement, outputs)}
    assert terms == {("caiso", 2.0)}


def test_a_later_version_of_the_method_reissues_no_stored_final(recording, later_method):
    later_method()
    assert {
        one.activation for one in of(Verification, carried_on(opened(recording)))
    } == STILL_DUE.keys()


def test_an_interval_that_samples_and_finer_readings_had_begun_is_completed(recording):
    shown = {
        one.start: one for one in of(PoolInterval, carried_on(opened(recording))) if one.pool == "m"
    }
    # Format 1 knew neither.
    hour = 18 if recording.prefix == "format-1." else 17
    assert (shown[at(32, hour)].measured_kw, shown[at(32, hour)].coverage) == (
        approx(6, abs=0.01),
        1,
    )


def test_devices_are_offered_from_their_stored_history(recording):
    pipeline = opened(recording)
    outputs = pipeline.poll()
    pipeline.send(story.prices(37))
    outputs += carried_on(pipeline)
    offers = {one.device: one for one in of(FlexOffer, outputs) if one.id.endswith("2025-02-09")}
    assert (offers["car"].earliest_start, offers["car"].latest_start) == (at(34, 18), at(35, 5))
    assert offers["dishes"].earliest_start == at(34, 20)
    assert len(offers["pump"].slices) == 24
    # The first of these waited in the recording for its prices.
    starts = [one.start for one in of(Schedule, outputs) if one.device == "car"]
    assert sorted(starts) == [at(33, 2), at(34, 2), at(35, 2)]


@pytest.mark.parametrize("recording", folders()[:2], indirect=True, ids=lambda one: one.name)
def test_the_devices_state_moves_whole_though_every_round_ends_in_a_restart(recording, monkeypatch):
    monkeypatch.setattr(handover, "_MESSAGE_BYTES", 1)
    # Each start sends the 33 days of weather again.
    monkeypatch.setattr(handover, "_MESSAGES_A_ROUND", 40)
    tables, kinds = recording.tables(), ("device", "device-day", "unscheduled", "prices")

    def held(stage):
        found = ((n, table) for (name, n), table in tables.items() if name == stage)
        return {(n, k): v for n, table in found for k, v in table.items() if kind_of(k) in kinds}

    before, starts = held("pools"), 0
    # This comes before the history that it needs.
    Pipeline(Settings(**story.SETTINGS), tables).send([PlugIn("car", at(32, 18))])
    while held("pools") and starts < 50:
        Pipeline(Settings(**story.SETTINGS), tables)
        starts += 1
    assert starts > 1 and held("devices") == before
    [planned] = of(Schedule, Pipeline(Settings(**story.SETTINGS), tables).poll())
    assert (planned.start, planned.kwh) == (at(33, 2), (3.6, 3.6))


def test_what_the_pool_has_learnt_is_kept(recording):
    # The four stored finals, of which one has expired, and those that were still due.
    assert of(Flexibility, carried_on(opened(recording)))[-1].activations == 4 + len(STILL_DUE)


class Watched(dict):
    """A table that notes which kinds of key are read."""

    def __init__(self, table, read, recorded=None):
        super().__init__(table)
        self.recorded, self.read = set(recorded or table), read

    def __getitem__(self, key):
        if key in self.recorded:
            self.read.add(kind_of(key))
        return super().__getitem__(key)

    def __setitem__(self, key, value):
        self.recorded.discard(key)
        super().__setitem__(key, value)


def kind_of(key):
    return key.split("\x1f")[1] if "\x1f" in key else key.split("/")[0]


def dropped(stored, kept):
    """The fields of a stored value that decoding it has passed over."""
    if isinstance(stored, dict):
        nested = (dropped(stored[name], kept[name]) for name in stored.keys() & kept.keys())
        return (stored.keys() - kept.keys()).union(*nested)
    if isinstance(stored, list):
        return set().union(*map(dropped, stored, kept))
    return set()


def test_every_kind_of_key_and_every_stored_field_is_read(recording, monkeypatch):
    read, passed_over, decoder = set(), set(), codec._decoder

    class Checking:
        def __init__(self, kind):
            self.kind = kind

        def decode(self, data):
            value = decoder(self.kind).decode(data)
            again = msgspec.msgpack.encode(value)
            passed_over.update(dropped(*map(msgspec.msgpack.decode, (data, again))))
            return value

    monkeypatch.setattr(codec, "_decoder", Checking)
    tables = {where: Watched(table, read) for where, table in recording.tables().items()}
    for number in range(story.SETTINGS["shards"]):
        tables.setdefault(("devices", number), Watched({}, read, tables["pools", number]))
    pipeline = opened(recording, tables)
    # An id is looked up only when it comes again.
    pipeline.send([asked("expired", day=30, hour=3, pool="q")])
    # Bookings and bounds are read only for a request at their time.
    pipeline.send([msgspec.structs.replace(story.DECIDED, id="beside", kw=1.0)])
    carried_on(pipeline)
    for stage, kind in MESSAGES.items():
        for records in recording.topics.get(f"internal.{stage}", ()):
            for _, record in records:
                codec.unpack(record, kind)
    assert {kind_of(key) for table in recording.tables().values() for key in table} - read == set()
    assert passed_over == set()


def test_a_worker_and_a_sink_carry_on_from_the_changelogs_and_the_database(
    recording, kafka, postgres, tmp_path
):
    old = recording.published("verifications", Verification)
    recording.restore_database(postgres)
    # By name, since a migration may add columns.
    query = "SELECT activation, revision, status, amount FROM settlements"
    rows = set(postgres.rows(query))
    with Site(kafka, tmp_path, topic_prefix=recording.prefix, **story.SETTINGS) as site:
        recording.restore_topics(site.values["broker"])
        worker = site.worker()
        site.spawn("sink", "--postgres", postgres.dsn)
        site.send(story.later())
        site.finals(4 + len(STILL_DUE))
        shared, due = "SELECT activation FROM standing_shares", {(name,) for name in STILL_DUE}
        until(lambda: due < set(postgres.rows(shared)), what="the later shares")
        until(lambda: at(35, 2) in [one.start for one in site.read("schedules")], what="the offers")
        assert end(worker, signal.SIGTERM) == 0
        check_later_results([one for one in site.read("verifications") if one not in old])
        assert Counter(site.read("verifications")).most_common(1)[0][1] == 1
    assert len(rows) == len(old) and rows < set(postgres.rows(query))
    [(amount,)] = postgres.rows(
        "SELECT amount FROM standing_settlements WHERE activation = 'running'"
    )
    assert amount == approx(Decimal(8), abs=Decimal("0.3"))
