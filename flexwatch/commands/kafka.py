"""`worker`, `publish`, `tail` and `sink`."""

import logging
from typing import Any

import click

from flexwatch.commands import shared


@click.command()
@click.option("--verbose", is_flag=True, help="Log what Faust and the Kafka clients do, too.")
@shared.setting_flags(*shared.KAFKA, *shared.CONTRACT, "data-dir", *shared.METRICS)
def worker(verbose: bool, **flags: Any) -> None:
    """Run the agents. Start more workers to scale."""
    settings = shared.Given.of(flags).settings
    from streams.worker import run

    start_logging(verbose)
    run(settings)


class _Sparing(logging.Filter):
    """While the broker is away its clients complain many times a second. Keep one in 30 s."""

    def __init__(self) -> None:
        super().__init__()
        self._last: dict[tuple[str, int], float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        place = record.pathname, record.lineno
        if record.name.startswith("aiokafka") and record.created - self._last.get(place, 0) < 30:
            return False
        self._last[place] = record.created
        return True


def start_logging(verbose: bool) -> None:
    level = logging.INFO if verbose else logging.ERROR
    logging.basicConfig(level=level, format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    logging.getLogger().handlers[0].addFilter(_Sparing())
    logging.getLogger("streams").setLevel(logging.INFO)
    # Its failures reach the user as one clear message.
    logging.getLogger("kafka").setLevel(logging.INFO if verbose else logging.CRITICAL)


@click.command()
@shared.file_flags(optional=shared.INPUT_FLAGS)
@shared.setting_flags(*shared.KAFKA, "timezone", "interval")
def publish(**flags: Any) -> None:
    """Send files to the topics."""
    paths = [flags[name] for name in shared.INPUT_FLAGS]
    if not any(paths):
        raise click.UsageError(
            "give at least one of --readings, --activations, --weather, --members"
        )
    given = shared.Given.of(flags)
    from flexwatch import publishing
    from flexwatch.inputs import Inputs
    from operators.grid import Grid
    from streams.topics import stored_layout

    layout = given.settings if given.interval_stated else stored_layout(given.settings.kafka)
    grid = Grid(layout.interval_minutes, layout.grid_offset_minutes) if layout else None
    inputs = Inputs.read(paths[0], paths[1], paths[2], paths[3], given.options, grid)
    if not flags["members"] and (pool := publishing.enrol_if_alone(inputs, given.settings)):
        shared.say(f"no memberships have been published, so every household joins {pool!r}")
    with shared.progress_bars() as progress:
        count = publishing.publish(inputs, given.settings, progress)
    shared.count_rejections(inputs.rejections, "the topic `rejected`")
    click.echo(f"{count} messages published")


@click.command()
@click.argument("topic")
@click.option(
    "--until-idle",
    type=click.FloatRange(min=0),
    metavar="SECONDS",
    help="Stop once nothing has come for so long.",
)
@shared.setting_flags(*shared.KAFKA)
def tail(topic: str, until_idle: float | None, **flags: Any) -> None:
    """Print a topic from its start, as JSON Lines."""
    import msgspec

    from streams.feed import read

    kafka = shared.Given.of(flags).settings.kafka
    for value in read(
        kafka, kafka.topic_prefix + topic.removeprefix(kafka.topic_prefix), until_idle
    ):
        try:
            line = msgspec.json.format(value, indent=-1).decode()
        except (ValueError, RecursionError):
            line = msgspec.json.encode(value.decode(errors="replace")).decode()
        click.echo(line)


@click.command()
@click.option(
    "--postgres",
    "dsn",
    required=True,
    envvar="FLEXWATCH_POSTGRES",
    metavar="DSN",
    help="A URL or connection string. PGPASSWORD keeps the password out of it.",
)
@shared.setting_flags(*shared.KAFKA)
def sink(dsn: str, **flags: Any) -> None:
    """Copy intervals, detections, verifications and settlements to PostgreSQL."""
    settings = shared.Given.of(flags).settings
    stopping = shared.stop_signal()
    from streams.sink.copier import run

    start_logging(False)
    run(settings.kafka, dsn, stopping)
