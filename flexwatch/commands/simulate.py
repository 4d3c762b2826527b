"""`simulate`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from flexwatch.commands import common, terminal
from schemas.settings import Settings

_SHARE = click.FloatRange(0, 1)


@click.command(short_help="Write a simulated pool to files, or feed it to Kafka.")
@click.option("--out", type=common.PATH, help="Write files here, instead of feeding --broker.")
@click.option("--homes", type=click.IntRange(1, 20_000), default=138, show_default=True)
@click.option("--days", type=click.IntRange(6, 400), default=26, show_default=True)
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)
@click.option("--pool", default="north", show_default=True)
@click.option("--batteries", type=_SHARE, default=0.0, help="The share of homes with a battery.")
@click.option("--cars", type=_SHARE, default=0.0, help="The share of homes with a car.")
@click.option("--fault", "faults", multiple=True, metavar="NAME", help="A fault to switch on.")
@click.option("--live", is_flag=True, help="Send two weeks of history, then go on in real time.")
@common.setting_flags(*common.KAFKA, "timezone", "interval")
def simulate(out: Path | None, live: bool, faults: tuple[str, ...], **flags: Any) -> None:
    """Write or feed a simulated pool."""
    from flexwatch.jobs.simulate import live_scenario, publish_feed
    from flexwatch.simulator import scenario
    from flexwatch.simulator.faults import FAULTS
    from streams.kafka.layout import stored_layout

    if unknown := [name for name in faults if name not in FAULTS]:
        known = ", ".join(FAULTS)
        raise click.BadParameter(f"{unknown[0]!r} is not one of {known}", param_hint="--fault")
    given = common.Invocation.of(flags)
    if out is None and not flags["broker"] and given.settings.kafka == Settings().kafka:
        raise click.UsageError("give --out or --broker")
    chosen = {name: flags[name] for name in ("homes", "days", "seed", "pool", "batteries", "cars")}
    if given.interval_stated:
        chosen["interval_minutes"] = given.settings.interval_minutes
    elif out is None and (layout := stored_layout(given.settings.kafka)):
        chosen["interval_minutes"] = layout.interval_minutes
    if given.options.timezone:
        chosen["timezone"] = given.options.timezone
    chosen["faults"] = faults
    days = chosen.pop("days")
    plan = (
        live_scenario(chosen, datetime.now(UTC), days)
        if live
        else scenario.Scenario(days=days, **chosen)
    )
    feed = scenario.simulate(plan)
    if out is not None:
        feed.write(out)
    else:
        with terminal.progress_bars() as progress:
            publish_feed(feed, given.settings, progress)
    where = out or given.settings.kafka.broker
    click.echo(
        f"{len(feed.readings)} readings at {feed.grid.minutes} minutes in {feed.timezone}: {where}"
    )
