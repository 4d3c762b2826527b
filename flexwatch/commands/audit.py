"""`audit` and `evidence`."""

import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from flexwatch.commands import common, terminal
from schemas.outputs import Verification

if TYPE_CHECKING:
    from flexwatch.jobs.evidence import PackAudit


@click.command(short_help="Recompute issued verdicts from a pack or from files.")
@click.option("--evidence", "pack", type=common.PATH, help="A pack, in place of all the rest.")
@click.option(
    "--verifications",
    "--verification",
    "issued",
    type=common.PATH,
    help="Issued records, as JSON Lines.",
)
@click.option("--activation", "names", multiple=True, metavar="ID", help="[default: every one]")
@click.option("--revision", type=int, help="[default: the highest]")
@common.file_flags(optional=common.INPUT_FLAGS)
@common.setting_flags(*common.CONTRACT)
def audit(
    pack: Path | None,
    issued: Path | None,
    names: tuple[str, ...],
    revision: int | None,
    **flags: Any,
) -> None:
    """Recompute issued verifications, and exit 1 if any differs.

    Give a pack of `flexwatch evidence`; or --verifications, --readings and --activations.
    """
    if pack is not None:
        if issued or names or revision or any(flags.values()):
            raise click.UsageError("--evidence has all that is needed, and takes no other flag")
        from flexwatch.jobs.evidence import audit_pack

        _exit_with(audit_pack(pack))
    if not (issued and flags["readings"] and flags["activations"]):
        raise click.UsageError("give --evidence; or --verifications, --readings and --activations")
    from flexwatch.jobs.audit import differences, recomputed
    from flexwatch.jobs.results import read_issued

    given = common.Invocation.of(flags)
    records = read_issued(issued, names, revision)
    failed = 0
    with terminal.progress_bars() as progress:
        pipeline = given.loaded(flags, progress)
        for record in records:
            found = differences(record, recomputed(record, pipeline))
            failed += bool(found)
            _tell(record, found)
    click.echo(f"{len(records) - failed} of {len(records)} confirmed")
    sys.exit(1 if failed else 0)


@click.command(short_help="Export all that a verdict rests on, as a zip file.")
@click.argument("activation")
@click.option("--out", type=common.PATH, required=True, metavar="FILE.zip")
@common.setting_flags(*common.KAFKA)
def evidence(activation: str, out: Path, **flags: Any) -> None:
    """Export the readings, memberships, weather, activations and terms behind a verdict.

    They come from the stored state, so the input topics may be empty. It exits 1 if they no longer
    give the verdict that was issued.
    """
    settings = common.Invocation.of(flags).settings
    from flexwatch.jobs.evidence import export
    from streams.kafka.layout import stored_settings
    from streams.worker.changelogs import stored_tables

    read = partial(stored_tables, settings.kafka)
    with terminal.progress_bars() as progress:
        checked = export(activation, read, stored_settings(settings), out, progress)
    click.echo(f"The evidence is in {out}")
    _exit_with(checked)


def _exit_with(checked: "PackAudit") -> None:
    _tell(checked.issued, checked.differences)
    if checked.note:
        click.echo(checked.note)
    sys.exit(1 if checked.differences else 0)


def _tell(record: Verification, differences: list[str]) -> None:
    outcome = "DIFFERS" if differences else f"confirmed, {record.inputs_digest}"
    click.echo(f"{record.activation} revision {record.revision}: {outcome}")
    for line in differences:
        click.echo(f"  {line}")
