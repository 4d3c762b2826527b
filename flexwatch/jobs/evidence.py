"""Export all that a verdict rests on from the stored state, and check such a pack offline."""

import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import msgspec

from flexwatch.files.pack import PackReader, PackWriter, opened_pack
from flexwatch.jobs.audit import differences, recomputed
from flexwatch.jobs.progress import ReportProgress
from flexwatch.report.verification import verdict_page
from operators.baselines import unusable
from operators.core.grid import Grid
from operators.core.routing import ADMITTING_SHARD, Routed, StageName
from operators.core.windows import window
from operators.ledger import extract as ledger
from operators.ledger.storage.profiles import LOOKBACK_DAYS
from operators.ledger.storage.readings import IntervalReadings
from operators.pools import extract as pools
from operators.settlement.money import settle
from operators.verification.revisions import differs
from schemas.evidence import Manifest, PackTerms
from schemas.inputs import Activation
from schemas.internal import Admitted, AskedHomes
from schemas.outputs import Settlement, Verification
from schemas.settings import Settings, UnusableError
from schemas.terms import Terms
from streams.local import Pipeline

# Given a stage and a test for keys, it returns those keys of each partition.
ReadTables = Callable[[StageName, Callable[[str], bool]], dict[int, dict[str, bytes]]]

_MANIFEST = "manifest.json"
_MONEY = ("energy_kwh", "shortfall_kwh", "currency", "payment", "penalty", "amount")


@dataclass(frozen=True)
class PackAudit:
    """The verdict is confirmed if there are no `differences`."""

    issued: Verification
    differences: list[str]
    note: str | None = None


def export(
    name: str, read: ReadTables, settings: Settings, path: Path, progress: ReportProgress
) -> PackAudit:
    """The pack is checked as an auditor would, and kept whatever comes of that."""
    progress("Reading the stored results", 0, 1)
    states = read("pools", lambda key: pools.is_extracted(key, name)).values()
    result = next(filter(None, (pools.stored_result(one, name, settings) for one in states)), None)
    if result is None:
        raise UnusableError(f"no pool holds an activation {name!r}: it is unknown, or has expired")
    if result.verification is None:
        raise UnusableError(
            f"{name!r} has no verdict yet: `flexwatch status` says what it waits for"
        )
    unfinished = path.with_name(f"{path.name}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(unfinished, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            _write_input(archive, result.verification.pool, result, read, settings, progress)
            archive.writestr("verification.json", _json(result.verification))
            archive.writestr("settlement.json", _json(result.settlement))
            page = verdict_page(result.verification, result.settlement, result.terms.timezone)
            archive.writestr("verdict.html", page)
        progress("Checking the pack", 0, 1)
        audit = _seal(unfinished)
        unfinished.replace(path)
    except OSError as error:
        raise UnusableError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        if unfinished.is_file():
            unfinished.unlink()
    if not audit.differences:
        return audit
    cause = "a revision is on its way, or the result is closed and its input is no longer whole"
    if result.outlived_erasure:
        cause = "a household that it counts has been erased"
    return PackAudit(audit.issued, audit.differences, f"The stored input has moved on: {cause}.")


def audit_pack(path: Path) -> PackAudit:
    with opened_pack(path) as pack:
        manifest = pack.json(_MANIFEST, Manifest)
        found = pack.digests()
        changed = [
            f"{name} is not the file that was exported"
            for name, digest in manifest.files.items()
            if found.get(name) != digest
        ]
        issued, again, terms = _recompute(pack)
        audit = _judge(pack, issued, again, terms, manifest.inputs_digest)
    return PackAudit(issued, changed + audit.differences, audit.note)


def _write_input(
    archive: zipfile.ZipFile,
    pool: str,
    result: pools.StoredResult,
    read: ReadTables,
    settings: Settings,
    progress: ReportProgress,
) -> None:
    """That of all homes of the pool and its controls, since those not asked can show a fault."""
    grid = Grid.of(settings)
    days = grid.days(result.reach.start - LOOKBACK_DAYS * grid.per_day, result.reach.stop)
    progress("Reading the stored readings", 0, 1)
    states = read("ledger", lambda key: ledger.is_extracted(key, days))
    own_pools = {pool, result.terms.control_pool or pool}
    shards = [ledger.ShardExtract(state, grid, own_pools) for state in states.values()]
    households = [one for shard in shards for one in shard.households]
    near = own_pools | {stay[0] for one in households for stay in one.memberships}
    admitted = [
        (activation, terms)
        for activation, terms in ledger.admitted(states.get(ADMITTING_SHARD, {}))
        if activation.pool in near and window(activation, grid).origin < result.reach.stop
    ]

    def batches() -> Iterator[tuple[list[str], IntervalReadings]]:
        names = [[one.name for one in shard.households] for shard in shards]
        for done, day in enumerate(days):
            progress("Writing readings", done, len(days))
            yield from zip(names, (shard.readings(day) for shard in shards), strict=True)

    writer = PackWriter(archive, grid)
    writer.households(households)
    writer.weather(result.weather)
    writer.readings(batches())
    lines = msgspec.json.Encoder().encode_lines([activation for activation, _ in admitted])
    archive.writestr("activations.jsonl", lines)
    if large := [activation.id for activation, _ in admitted if activation.dispatched]:
        writer.dispatched({n: [one for shard in shards for one in shard.asked(n)] for n in large})
    terms = PackTerms(
        interval_minutes=settings.interval_minutes,
        grid_offset_minutes=settings.grid_offset_minutes,
        activations={activation.id: terms for activation, terms in admitted},
    )
    archive.writestr("terms.json", _json(terms))


def _seal(path: Path) -> PackAudit:
    """Add the manifest."""
    with opened_pack(path) as pack:
        issued, again, terms = _recompute(pack)
        manifest = Manifest(
            activation=issued.activation,
            revision=issued.revision,
            exported_at=datetime.now(UTC).replace(microsecond=0),
            inputs_digest=again.inputs_digest if again else None,
            files=pack.digests(),
        )
        audit = _judge(pack, issued, again, terms, manifest.inputs_digest)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_MANIFEST, _json(manifest))
    return audit


def _recompute(pack: PackReader) -> tuple[Verification, Verification | None, Terms | None]:
    """The issued record, the one that the pack's input gives, and the terms of that."""
    issued = pack.json("verification.json", Verification)
    terms = pack.json("terms.json", PackTerms)
    grid = Grid.of(terms)
    households = pack.households(grid)
    readings = pack.readings(grid, [one.name for one in households])
    settings = Settings(
        interval_minutes=terms.interval_minutes,
        grid_offset_minutes=terms.grid_offset_minutes,
        shards=1,
    )
    pipeline = Pipeline(settings, {("ledger", 0): ledger.shard_state(grid, households, readings)})
    for serial, activation in enumerate(pack.json_lines("activations.jsonl", Activation), 1):
        if (own := terms.activations.get(activation.id)) is None:
            raise UnusableError(f"terms.json lacks the activation {activation.id!r}")
        if reason := unusable(own.applied_to(activation)):
            raise UnusableError(f"terms.json: {reason}")
        if activation.dispatched:
            homes = AskedHomes(activation.id, pack.dispatched(activation.id))
            pipeline.route([Routed("ledger", 0, homes)])
        message = Admitted(pipeline.now, activation, own, version=1, issued=0, serial=serial)
        pipeline.route([Routed("ledger", 0, message), Routed("pools", 0, message)])
    pipeline.send(pack.weather())
    if (again := recomputed(issued, pipeline)) is None:
        return issued, None, None
    return issued, again, pipeline.facts()[issued.pool].terms[issued.activation]


def _judge(
    pack: PackReader,
    issued: Verification,
    again: Verification | None,
    terms: Terms | None,
    exported_digest: str | None,
) -> PackAudit:
    found = differences(issued, again)
    if again is None or terms is None:
        return PackAudit(issued, found)
    note = None
    corrected = issued.inputs_digest != again.inputs_digest == exported_digest
    if corrected and not differs(issued, again, terms.materiality_kwh):
        found = []
        note = (
            "Its input was corrected after it was issued. The verdict is the same, and no energy "
            f"has moved by more than the {terms.materiality_kwh:g} kWh that would revise it."
        )
    paid, owed = pack.json("settlement.json", Settlement), settle(issued, terms, None)
    found += (
        f"{name}: settled {getattr(paid, name)}, and the terms give {getattr(owed, name)}"
        for name in _MONEY
        if getattr(paid, name) != getattr(owed, name)
    )
    return PackAudit(issued, found, note)


def _json(value: object) -> bytes:
    return msgspec.json.format(msgspec.json.encode(value)) + b"\n"
