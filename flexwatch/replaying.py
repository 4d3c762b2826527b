"""Run files through the pipeline."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec

from flexwatch.files.formats import Paths
from flexwatch.files.options import FileOptions
from flexwatch.inputs import Inputs
from operators.grid import Grid
from schemas.inputs import Membership
from schemas.outputs import (
    Detection,
    Flexibility,
    HouseholdShare,
    Output,
    Rejection,
    Settlement,
    Source,
    Verification,
)
from schemas.settings import Settings, UnusableError
from streams.local import Pipeline

_BATCH = 1_000_000
# Told the name of a step, how much of it is done, and how much there is.
Progress = Callable[[str, int, int], None]


@dataclass(frozen=True)
class Replay:
    """The outputs of a run. `verifications` holds every revision, in the order of issue."""

    settings: Settings
    verifications: list[Verification]
    detections: list[Detection]
    rejections: list[Rejection]
    settlements: list[Settlement]
    shares: list[HouseholdShare]
    flexibility: list[Flexibility]

    @classmethod
    def of(cls, settings: Settings, outputs: Iterable[Output]) -> "Replay":
        run = cls(settings, [], [], [], [], [], [])
        for output in outputs:
            match output:
                case Verification():
                    run.verifications.append(output)
                case Detection():
                    run.detections.append(output)
                case Settlement():
                    run.settlements.append(output)
                case HouseholdShare():
                    run.shares.append(output)
                case Flexibility():
                    run.flexibility.append(output)
                case Rejection():
                    run.rejections.append(output)
        run.detections.sort(key=lambda detection: (detection.at, detection.pool))
        return run

    @property
    def standing(self) -> dict[str, Verification]:
        """The highest revision of each activation, in order of time."""
        in_order = sorted(self.verifications, key=lambda one: one.revision)
        latest = {one.activation: one for one in in_order}.values()
        return {
            one.activation: one for one in sorted(latest, key=lambda one: (one.start, one.pool))
        }

    def write(self, folder: Path | str) -> None:
        """Write the JSON Lines files, settlement.csv, shares.csv and report.html."""
        from flexwatch.report.settlement import settlement_csv, shares_csv
        from flexwatch.report.verification import verification_report

        records = {
            "verifications": self.verifications,
            "detections": self.detections,
            "flexibility": [*{(f.pool, f.direction): f for f in self.flexibility}.values()],
            "rejected": self.rejections,
        }
        encode = msgspec.json.Encoder().encode_lines
        contents = {f"{name}.jsonl": encode(lines) for name, lines in records.items()}  # type: ignore[arg-type]
        contents["settlement.csv"] = settlement_csv(self).encode()
        contents["shares.csv"] = shares_csv(self).encode()
        contents["report.html"] = verification_report(self).encode()
        write_files(Path(folder), contents)


def write_files(folder: Path, contents: dict[str, bytes]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in contents.items():
            (folder / name).write_bytes(content)
    except OSError as error:
        raise UnusableError(f"{error.filename}: cannot be written: {error.strerror}") from None


def replay(
    readings: Paths,
    activations: Paths,
    *,
    weather: Paths | None = None,
    members: Paths | None = None,
    settings: Settings | None = None,
    infer_interval: bool = True,
    options: FileOptions | None = None,
    progress: Progress = lambda *_: None,
) -> Replay:
    """Verify the activations in files. Without `members`, every household is in every pool."""
    pipeline = loaded(
        readings, activations, weather, members, settings, infer_interval, options, progress
    )
    return Replay.of(pipeline.settings, pipeline.finish(lambda *done: progress("Verifying", *done)))


def loaded(
    readings: Paths,
    activations: Paths | None,
    weather: Paths | None,
    members: Paths | None,
    settings: Settings | None,
    infer_interval: bool,
    options: FileOptions | None,
    progress: Progress,
) -> Pipeline:
    """A pipeline that has been sent all the files."""
    settings, options = settings or Settings(), options or FileOptions()
    if options.timezone is None and settings.timezone != "UTC":
        options = replace(options, timezone=settings.timezone)
    given = (
        None if infer_interval else Grid(settings.interval_minutes, settings.grid_offset_minutes)
    )
    progress("Reading files", 0, 1)
    inputs = Inputs.read(readings, activations, weather, members, options, given)
    progress("Reading files", 1, 1)
    if inputs.readings is None or (grid := inputs.readings.grid) is None:
        raise UnusableError("the readings do not show their interval: set --interval")
    if given is None:
        options.note(f"the interval is {grid.minutes} minutes")
    if not members:
        inputs.enrol_all({one.pool for one in inputs.activations} or {"pool"})
    _note_strangers(inputs, options)
    layout = {"interval_minutes": grid.minutes, "grid_offset_minutes": grid.offset_minutes}
    pipeline = Pipeline(msgspec.structs.replace(settings, shards=1, **layout))
    pipeline.route(inputs.rejections)
    for records in inputs.records.values():
        pipeline.route(pipeline.intake.records(records.valid, pipeline.now))
    done = 0
    for rows, columns in inputs.readings.batches(_BATCH):
        source = Source(file=rows.source(0).file)
        pipeline.route(pipeline.intake.readings(columns, source, pipeline.now, rows.text))
        done += len(rows)
        progress("Recording readings", done, len(inputs.readings.rows))
    return pipeline


def _note_strangers(inputs: Inputs, options: FileOptions) -> None:
    """Ids that differ between files are the usual cause of an empty result."""
    records = (record for record, _, _ in inputs.records["memberships"].valid)
    memberships = [record for record in records if isinstance(record, Membership)]
    members, metered = {one.household for one in memberships}, set(inputs.households)
    pools = {one.pool for one in inputs.activations} - {one.pool for one in memberships}
    for names, what in (
        (metered - members, "households with readings are in no pool"),
        (members - metered, "members have no readings"),
        (pools, "activated pools have no members"),
    ):
        if names:
            options.note(f"{len(names)} {what}, such as {min(names)!r}")
