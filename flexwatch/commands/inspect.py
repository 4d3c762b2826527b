"""`inspect`."""

from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any

import click
import msgspec

from flexwatch.commands import common

if TYPE_CHECKING:
    from flexwatch.jobs.inspect import Inspection

_MOST_FILES, _MOST_LINES = 5, 15


@click.command(short_help="Show how meter files are read, and what comes out.")
@click.option("--json", "as_json", is_flag=True, help="Print everything as one JSON object.")
@common.file_flags("readings")
@common.setting_flags("timezone", "interval")
def inspect(as_json: bool, **flags: Any) -> None:
    """Show how each column of meter files is taken, and the readings that come out."""
    given = common.Invocation.of(flags)
    from flexwatch.jobs import inspect as job
    from operators.core.grid import Grid

    settings = given.settings
    grid = Grid.of(settings)
    found = job.inspect(flags["readings"], given.options, grid if given.interval_stated else None)
    if as_json:
        click.echo(msgspec.json.encode(found))
        return
    for line in _lines(found):
        click.echo(line)


def _lines(found: "Inspection") -> Iterator[str]:
    for name, columns in islice(found.columns.items(), _MOST_FILES):
        yield name
        shown = dict(islice(columns.items(), _MOST_LINES))
        width = max(map(len, shown), default=0)
        yield from (f"  {header:<{width}}  {use}" for header, use in shown.items())
        yield from _more(len(columns) - len(shown), "columns")
    yield from _more(len(found.columns) - _MOST_FILES, "files")
    length = f" of {found.interval_minutes} minutes" if found.interval_minutes else ""
    yield f"\n{found.readings:,} readings{length}, {found.total_kwh:,.3f} kWh net"
    if found.first_start_utc and found.last_start_utc:
        first, last = found.first_start_utc, found.last_start_utc
        yield f"They start from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC."
    yield f"{found.estimated:,} of them are estimated."
    yield f"{found.replaced:,} rows were repeated or corrected, and {found.rejected:,} rejected."
    for one in found.causes[:_MOST_LINES]:
        yield f"  {one.rows:,} such as {one.source.file}, line {one.source.line}: {one.reason}"
    homes = found.by_household[:_MOST_LINES]
    width = max([len("household"), *(len(one.household) for one in homes)])
    row = f"{{:<{width}}} {{:>10}} {{:>14}} {{:>10}} {{:>10}}".format
    yield "\n" + row("household", "readings", "kWh", "least", "most")
    for own in homes:
        figures = (f"{kwh:,.3f}" for kwh in (own.kwh, own.least_kwh, own.most_kwh))
        yield row(own.household, f"{own.readings:,}", *figures)
    yield from _more(found.households - len(homes), "households")


def _more(count: int, what: str) -> list[str]:
    return [f"  and {count:,} more {what}, which --json lists"] if count > 0 else []
