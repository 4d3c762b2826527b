"""`openadr-report`."""

from pathlib import Path

import click
import msgspec

from flexwatch.commands import shared


@click.command("openadr-report")
@click.option("--verifications", "issued", type=shared.PATH, required=True, help="JSON Lines.")
@click.option("--activation", "names", multiple=True, metavar="ID", help="[default: every one]")
@click.option("--client-name", default="flexwatch", show_default=True)
@click.option("--program-id", help="Needed by OpenADR 3.0, and not by 3.1.")
def openadr_report(
    issued: Path, names: tuple[str, ...], client_name: str, program_id: str | None
) -> None:
    """Print the standing verifications as OpenADR 3 reports, one a line."""
    from flexwatch.auditing import read_issued
    from operators import openadr

    for record in read_issued(issued, names, None):
        click.echo(msgspec.json.encode(openadr.openadr_report(record, client_name, program_id)))
