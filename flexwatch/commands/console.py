"""`status` and `serve`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click
import msgspec

from flexwatch.commands import common, terminal

# Of the activations that wait for nothing, the latest are shown.
_MOST_DONE = 10


@click.command(short_help="Show each pool's clock, and what activations wait for.")
@click.option("--pool", "pools", multiple=True, metavar="NAME", help="[default: every pool]")
@click.option("--all", "every", is_flag=True, help="List all finals, not only the latest.")
@click.option("--json", "as_json", is_flag=True, help="Print everything as one JSON object.")
@common.setting_flags(*common.KAFKA)
def status(pools: tuple[str, ...], every: bool, as_json: bool, **flags: Any) -> None:
    """Show each pool's clock, coverage and faulty meters, and what each activation waits for."""
    settings = common.Invocation.of(flags).settings
    from flexwatch.jobs.status import read_status
    from flexwatch.report.status import status_lines

    found = read_status(settings, pools)
    if as_json:
        click.echo(msgspec.json.encode(found))
        return
    done = [one.activation for one in found.activations if one.waiting_for is None]
    left_out = set() if every else set(done[:-_MOST_DONE])
    states = [one for one in found.activations if one.activation not in left_out]
    for line in status_lines(found.pools, states, datetime.now(UTC)):
        click.echo(line)
    if left_out:
        click.echo(f"{len(left_out)} earlier ones are final or cancelled: --all lists them.")
    for text in found.warnings:
        terminal.warn(text)


@click.command(short_help="Serve the read-only console and its JSON API.")
@click.option("--results", type=common.PATH, help="A folder of `replay`, instead of --broker.")
@common.port_flag()
@click.option("--host", default="127.0.0.1", show_default=True, help="Any other needs a token.")
@click.option(
    "--token",
    envvar="FLEXWATCH_CONSOLE_TOKEN",
    help="What every request must give. FLEXWATCH_CONSOLE_TOKEN keeps it off the command line.",
)
@click.option(
    "--allow-host", "names", multiple=True, metavar="NAME", help="A name that it goes by."
)
@common.setting_flags(*common.KAFKA, "timezone")
def serve(
    results: Path | None,
    port: int,
    host: str,
    token: str | None,
    names: tuple[str, ...],
    **flags: Any,
) -> None:
    """Serve a read-only console and JSON API, over Kafka or a folder of results."""
    settings = common.Invocation.of(flags).settings
    common.results_or_broker(results, flags, settings)
    from flexwatch.console.access import Access

    access = Access(host, token, names)
    from flexwatch.console import sources
    from flexwatch.console.board import Board
    from flexwatch.console.server import serving

    terminal.start_logging(False)
    board = Board(settings)
    source = sources.load_folder(results, board) if results else None
    stopping = terminal.stop_signal()
    source = source or sources.follow_kafka(settings.kafka, board, stopping)
    with serving(board, source, access, port) as url:
        click.echo(f"The console is at {url}. Ctrl-C stops.")
        stopping.wait()
