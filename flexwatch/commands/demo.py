"""`demo`."""

from pathlib import Path
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import click

from flexwatch.commands import shared
from schemas.inputs import Input
from schemas.outputs import Detection, Energy, Output, Verification

if TYPE_CHECKING:
    from flexwatch.replaying import Replay
    from flexwatch.simulator.feed import Feed


@click.command()
@click.option("--out", type=shared.PATH, default="out/demo", show_default=True)
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)
def demo(out: Path, seed: int) -> None:
    """Simulate a pool and verify its activations live, with no broker."""
    import msgspec

    from flexwatch.replaying import Replay, write_files
    from flexwatch.simulator.scenario import Scenario, simulate
    from operators.windows import window
    from streams.local import Pipeline

    write_files(out, {})
    scenario = Scenario(seed=seed)
    click.echo(f"Simulating {scenario.homes} heated homes for {scenario.days} days, at 5 minutes…")
    feed = simulate(scenario)
    pipeline = Pipeline(msgspec.structs.replace(feed.settings, shards=1))
    pipeline.send(feed.opening())
    windows = [window(activation, feed.grid) for activation in feed.activations]
    live = {slot for own in windows for slot in range(own.origin - 1, own.stop)}
    starts = dict(zip((own.start for own in windows), feed.activations, strict=True))
    outputs: list[Output] = []
    waiting: list[Input] = []
    click.echo("Streaming their readings. Times are local.\n")
    for slot, batch in feed.arrivals():
        if asked := starts.get(slot):
            local = asked.start.astimezone(ZoneInfo(feed.timezone))
            click.secho(
                f"{local:%a %d %b %H:%M}  {asked.id}: cut {asked.kw:.0f} kW for 1 h", bold=True
            )
        waiting += batch
        if slot in live or slot % feed.grid.per_day == 0:
            pipeline.send(waiting)
            waiting.clear()
        if slot in live:
            outputs += (new := pipeline.poll())
            for output in new:
                _announce(output, feed)
    pipeline.send(waiting)
    run = Replay.of(pipeline.settings, outputs + pipeline.finish())
    _results(run, feed)
    run.write(out)
    click.echo(f"\nPlots are in {out / 'report.html'}")


def _announce(output: Output, feed: "Feed") -> None:
    if isinstance(output, Detection) and output.activation:
        local = output.at.astimezone(ZoneInfo(feed.timezone))
        click.echo(f"{local:%a %d %b %H:%M}    {output.kind:<17}{output.kw:7.0f} kW")
    elif isinstance(output, Verification) and output.status == "provisional":
        click.echo(f"{'':20}provisional verdict: {output.verdict}\n")


def _results(run: "Replay", feed: "Feed") -> None:
    def energy(one: Energy | None) -> str:
        return f"{one.value:.0f} ({one.low:.0f} to {one.high:.0f})" if one else "-"

    row = "{:<16} {:<14} {:>5} {:>18} {:>6} {:>18} {:>6}".format
    click.echo("Final results in kWh, with 95% intervals, beside the simulator's truth:")
    click.secho(
        row("activation", "verdict", "η", "response", "truth", "rebound", "truth"), bold=True
    )
    for name, one in run.standing.items():
        truth = feed.truth[name]
        response = energy(one.response_kwh), f"{truth.response_kwh:.0f}"
        rebound = energy(one.rebound_kwh), f"{truth.rebound_kwh:.0f}"
        click.echo(row(name, str(one.verdict), f"{one.performance or 0:.2f}", *response, *rebound))
