"""`demo`."""

from collections.abc import Callable
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import click
import msgspec

from flexwatch.commands import common, terminal
from schemas.inputs import Input
from schemas.outputs import Detection, Energy, Output, Verification
from schemas.settings import Settings

if TYPE_CHECKING:
    from flexwatch.console.board import Board
    from flexwatch.jobs.replay import Replay
    from flexwatch.simulator.feed import Feed
    from streams.monitoring.status import WorkerStatus

_CONTRACT: dict[str, Any] = {"price_per_kwh": 0.4, "penalty_per_kwh": 0.1}


@click.command(short_help="Simulate a pool and verify it live, with no broker.")
@click.option("--out", type=common.PATH, default="out/demo", show_default=True)
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)
@click.option(
    "--pace",
    type=click.FloatRange(min=0),
    default=2.0,
    show_default=True,
    help="Seconds an interval, with --serve or --metrics-port.",
)
@click.option("--serve", is_flag=True, help="Play it in the console.")
@common.port_flag()
@common.setting_flags(*common.METRICS)
def demo(out: Path, seed: int, pace: float, serve: bool, port: int, **flags: Any) -> None:
    """Simulate a pool and verify its activations live, with no broker.

    With --serve it plays the activations slowly, and then keeps their results on show. With
    --metrics-port it plays them slowly too, again and again until it is stopped.
    """
    from flexwatch.files.writing import write_files
    from streams.monitoring.metrics import serving_metrics
    from streams.monitoring.status import WorkerStatus

    settings = common.Invocation.of(flags).settings
    status = WorkerStatus()
    write_files(out, {})
    if settings.metrics_port is None and not serve:
        _play(out, seed, status, None, lambda: False)
        return
    stopping = terminal.stop_signal()
    with ExitStack() as stack:
        board = _console(stack, settings, status, port) if serve else None
        if settings.metrics_port is not None:
            stack.enter_context(
                serving_metrics(status, settings.metrics_host, settings.metrics_port)
            )
            click.echo(f"Metrics are on port {settings.metrics_port}. Ctrl-C stops.")
        while not stopping.is_set():
            _play(out, seed, status, board, lambda: stopping.wait(pace))
            if settings.metrics_port is None:
                stopping.wait()
            seed += 1


def _console(stack: ExitStack, settings: Settings, status: "WorkerStatus", port: int) -> "Board":
    from flexwatch.console.access import Access
    from flexwatch.console.board import Board
    from flexwatch.console.server import serving
    from flexwatch.console.sources import ResultSource

    board = Board(settings)
    source = ResultSource(
        "a simulated pool", now=lambda: datetime.fromtimestamp(status.event_time(), UTC)
    )
    url = stack.enter_context(serving(board, source, Access(), port))
    click.secho(f"The console is at {url}. Ctrl-C stops.", bold=True)
    return board


def _play(
    out: Path, seed: int, status: "WorkerStatus", board: "Board | None", pause: Callable[[], bool]
) -> None:
    """`pause` waits between live intervals, and says whether to stop."""
    from flexwatch.jobs.replay import Replay
    from flexwatch.simulator.scenario import Scenario, simulate
    from operators.core.windows import window
    from streams.local import Pipeline

    scenario = Scenario(seed=seed)
    click.echo(f"Simulating {scenario.homes} heated homes for {scenario.days} days, at 5 minutes…")
    feed = simulate(scenario)
    pipeline = Pipeline(
        msgspec.structs.replace(feed.settings, shards=1, settle_seconds=0, **_CONTRACT)
    )
    # The pipeline lives in the simulated time, so that nothing looks overdue.
    began = feed.activations[0].start - timedelta(hours=1)
    status.event_time = began.timestamp
    pipeline.wall_clock = lambda: status.event_time()
    show: Callable[[list[Any]], None] = board.add if board else lambda _: None
    if board is not None:
        board.clear()
    pipeline.on_status = lambda record: show([record])
    pipeline.send(feed.opening())
    status.pools = lambda: list(pipeline.pools[0].pools.values())
    status.assigned = list
    windows = [window(activation, feed.grid) for activation in feed.activations]
    live = {slot for own in windows for slot in range(own.origin - 3, own.stop)}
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
        status.messages["readings"] += len(batch)
        status.event_time = max(began, feed.grid.start(slot + 1)).timestamp
        if slot in live or slot % feed.grid.per_day == 0:
            pipeline.send(waiting)
            waiting.clear()
        if slot in live:
            outputs += (new := pipeline.poll())
            show(new)
            status.intake_moved(0)
            for output in new:
                status.emitted(output)
                _announce(output, feed)
            if pause():
                return
    pipeline.send(waiting)
    show(last := pipeline.finish())
    run = Replay.of(pipeline.settings, outputs + last)
    _results(run, feed)
    run.write(out)
    click.echo(f"\nPlots are in {out / 'report.html'}, and money in {out / 'settlement.csv'}")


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
