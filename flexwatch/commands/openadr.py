"""`openadr-report`."""

from pathlib import Path

import click
import msgspec

from flexwatch.commands import common


@click.command("openadr-report", short_help="Print verifications as OpenADR 3 reports.")
@click.option("--verifications", "issued", type=common.PATH, required=True, help="JSON Lines.")
@click.option("--activation", "names", multiple=True, metavar="ID", help="[default: every one]")
@click.option("--client-name", default="flexwatch", show_default=True)
@click.option("--program-id", help="Needed by OpenADR 3.0, and not by 3.1.")
def openadr_report(
    issued: Path, names: tuple[str, ...], client_name: str, program_id: str | None
) -> None:
    """Print the standing verifications as OpenADR 3 reports, one a line."""
    from flexwatch.jobs.results import read_issued
    from operators.verification.openadr import openadr_report as report_of

    for record in read_issued(issued, names, None):
        click.echo(msgspec.json.encode(report_of(record, client_name, program_id)))
