"""Send files to an in-process pipeline."""

from dataclasses import replace

import msgspec

from flexwatch.files.inputs import Inputs
from flexwatch.files.options import FileOptions
from flexwatch.files.unpacking import Paths
from flexwatch.jobs.progress import ReportProgress
from operators.core.grid import Grid
from schemas.inputs import Membership
from schemas.outputs import Source
from schemas.settings import Settings, UnusableError
from streams.local import Pipeline

_BATCH = 1_000_000


def loaded(
    readings: Paths,
    activations: Paths | None,
    weather: Paths | None,
    members: Paths | None,
    settings: Settings | None,
    infer_interval: bool,
    options: FileOptions | None,
    progress: ReportProgress,
) -> tuple[Pipeline, list[str]]:
    """A pipeline that has been sent all the files, and warnings that its results need."""
    settings = settings or Settings()
    options = options or FileOptions()
    if options.timezone is None and settings.timezone != "UTC":
        options = replace(options, timezone=settings.timezone)
    given = None if infer_interval else Grid.of(settings)
    progress("Reading files", 0, 1)
    inputs = Inputs.read(readings, activations, weather, members, options, given)
    progress("Reading files", 1, 1)
    if inputs.readings is None or (grid := inputs.readings.grid) is None:
        raise UnusableError("the readings do not show their interval: set --interval")
    if given is None:
        options.note(f"the interval is {grid.minutes} minutes")
    warnings = []
    if not members:
        inputs.enrol_all(pools := inputs.activated_pools(settings) or {"pool"})
        if len(pools) > 1:
            warnings.append(
                f"No members were given, so each of the {len(pools)} pools is credited with all "
                f"{len(inputs.households)} households, and its energy and money are those of the "
                "whole portfolio. Give --members before you settle on this."
            )
    _note_strangers(inputs, settings, options)
    layout = {"interval_minutes": grid.minutes, "grid_offset_minutes": grid.offset_minutes}
    pipeline = Pipeline(msgspec.structs.replace(settings, shards=1, **layout))
    pipeline.route(inputs.rejections)
    for records in inputs.records.values():
        pipeline.route(pipeline.intake.records(records.valid, pipeline.now))
    done = 0
    for rows, columns in inputs.readings.batches(_BATCH):
        source = Source(file=rows.source(0).file)
        pipeline.route(pipeline.intake.meters.readings(columns, source, pipeline.now, rows.text))
        done += len(rows)
        progress("Recording readings", done, len(inputs.readings.rows))
    return pipeline, warnings


def _note_strangers(inputs: Inputs, settings: Settings, options: FileOptions) -> None:
    """Ids that differ between files are the usual cause of an empty result."""
    records = (record for record, _, _ in inputs.records["memberships"].valid)
    memberships = [record for record in records if isinstance(record, Membership)]
    members = {one.household for one in memberships}
    metered = set(inputs.households)
    pools = {one.pool for one in memberships}
    for names, what in (
        (metered - members, "households with readings are in no pool"),
        (members - metered, "members have no readings"),
        (inputs.activated_pools(settings) - pools, "activated pools have no members"),
        (settings.pools.keys() - pools, "pools in the settings match no pool"),
    ):
        if names:
            options.note(f"{len(names)} {what}, such as {min(names)!r}")
