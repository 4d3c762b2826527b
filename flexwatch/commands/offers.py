"""`offers`."""

from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import click
import msgspec

from flexwatch.commands import common, terminal
from schemas.settings import UnusableError


@click.command(short_help="Make and score flex-offers from devices' files.")
@click.option("--out", type=common.PATH, required=True)
@click.option(
    "--model", "own", multiple=True, metavar="MODULE:FUNCTION", help="A model of your own."
)
@click.option(
    "--imbalance-forecast", is_flag=True, help="The prices' imbalance was known a day ahead."
)
@common.file_flags(optional=("charges", "devices", "prices", "weather"))
@common.setting_flags("timezone")
def offers(out: Path, own: tuple[str, ...], imbalance_forecast: bool, **flags: Any) -> None:
    """Forecast, offer and schedule each day of devices' files, and compare the models.

    Each charge is also played as a plug-in, with its departure and energy declared, and forecast.
    """
    from flexwatch.files.records import read_records
    from flexwatch.files.writing import write_files
    from flexwatch.jobs.offers import compare_offers
    from flexwatch.report.offers import offers_report
    from operators.offers.models import MODELS

    if not (flags["charges"] or flags["devices"]):
        raise click.UsageError("give --charges or --devices")
    given = common.Invocation.of(flags)
    try:
        models = MODELS | {name: resolve_name(name) for name in own}
    except (ImportError, AttributeError, ValueError) as error:
        raise UnusableError(f"--model: {error}") from None
    write_files(out, {})
    kinds = {
        "charges": "charges",
        "device-readings": "devices",
        "prices": "prices",
        "weather": "weather",
    }
    parts = [read_records(kind, flags[flag], given.options) for kind, flag in kinds.items()]
    rejections = [one for part in parts for one in part.rejections]
    with terminal.progress_bars() as progress:
        records = [record for part in parts for record, _, _ in part.valid]
        result = compare_offers(records, models, given.settings, progress, imbalance_forecast)
    lines = msgspec.json.Encoder().encode_lines
    files = {
        "summary.json": msgspec.json.format(msgspec.json.encode(result.summary())),
        "report.html": offers_report(result).encode(),
        "offers.jsonl": lines(result.offers),
        "schedules.jsonl": lines(result.schedules),
        **{
            f"plug-ins-{name}.jsonl": lines([one.schedule for one in own])
            for name, own in result.played.items()
        },
        "rejected.jsonl": lines(rejections),
    }
    write_files(out, files)
    terminal.count_rejections(rejections, str(out / "rejected.jsonl"))
    click.echo(f"{result.summary()['offers']} offers. See {out / 'report.html'}")
