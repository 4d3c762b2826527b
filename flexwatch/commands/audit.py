"""`audit`."""

import sys
from pathlib import Path
from typing import Any

import click

from flexwatch.commands import common, terminal


@click.command()
@click.option(
    "--verifications",
    "--verification",
    "issued",
    type=common.PATH,
    required=True,
    help="Issued records, as JSON Lines.",
)
@click.option("--activation", "names", multiple=True, metavar="ID", help="[default: every one]")
@click.option("--revision", type=int, help="[default: the highest]")
@common.file_flags("readings", "activations", optional=("weather", "members"))
@common.setting_flags(*common.CONTRACT)
def audit(issued: Path, names: tuple[str, ...], revision: int | None, **flags: Any) -> None:
    """Recompute issued verifications from their input files. Exits 1 if any differs."""
    from flexwatch.jobs.audit import differences, read_issued

    given = common.Invocation.of(flags)
    records = read_issued(issued, names, revision)
    failed = 0
    with terminal.progress_bars() as progress:
        pipeline = given.loaded(flags, progress)
        for record in records:
            found = differences(record, pipeline)
            failed += bool(found)
            outcome = "DIFFERS" if found else f"confirmed, {record.inputs_digest}"
            click.echo(f"{record.activation} revision {record.revision}: {outcome}")
            for line in found:
                click.echo(f"  {line}")
    click.echo(f"{len(records) - failed} of {len(records)} confirmed")
    sys.exit(1 if failed else 0)
