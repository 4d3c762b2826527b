"""`statement`."""

from datetime import datetime
from pathlib import Path
from typing import Any

import click

from flexwatch.commands import common, terminal

_DATE = click.DateTime(["%Y-%m-%d"])


@click.command(short_help="Total a period, and share its money out.")
@click.option("--results", type=common.PATH, help="A folder of `replay`, instead of --broker.")
@click.option("--from", "first", type=_DATE, metavar="DATE", help="The first local date.")
@click.option("--to", "last", type=_DATE, metavar="DATE", help="The last local date, included.")
@click.option("--previous", type=common.PATH, help="The last statement, to bill only what is new.")
@click.option("--out", type=common.PATH, required=True, help="The folder for the statement.")
@common.setting_flags(*common.KAFKA, "timezone", "supply-cost")
def statement(
    results: Path | None,
    first: datetime | None,
    last: datetime | None,
    previous: Path | None,
    out: Path,
    **flags: Any,
) -> None:
    """Total a period's final results, and share its money out among the households."""
    from flexwatch.files.writing import write_files
    from flexwatch.jobs.results import from_folder, from_kafka, read_statement
    from flexwatch.jobs.statement import settle_up

    settings = common.Invocation.of(flags).settings
    common.results_or_broker(results, flags, settings)
    if previous and out.resolve() in (previous.resolve(), previous.resolve().parent):
        raise click.UsageError("--out would overwrite --previous: choose another folder")
    made, files = settle_up(
        from_folder(results) if results else from_kafka(settings.kafka),
        settings,
        first.date() if first else None,
        last.date() if last else None,
        read_statement(previous) if previous else None,
    )
    write_files(out, files)
    for note in made.notes:
        terminal.say(note)
    due = " and ".join(f"{amount} {name}" for name, amount in made.portfolio.due.items())
    counts = f"{made.portfolio.activations} activations, {len(made.adjustments)} adjustments"
    click.echo(f"{counts}. Due: {due or 'nothing'}. See {out / 'statement.html'}")
