"""`worker`, `topics`, `publish`, `tail` and `sink`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from flexwatch.commands import common, terminal
from flexwatch.commands.terminal import start_logging
from schemas.settings import UnusableError

if TYPE_CHECKING:
    from streams.kafka.receipts import Receipt


@click.command(short_help="Run the pipeline. Start more workers to scale.")
@click.option("--verbose", is_flag=True, help="Log what Faust and the Kafka clients do, too.")
@common.setting_flags(*common.KAFKA, *common.CONTRACT, "data-dir", *common.METRICS)
def worker(verbose: bool, **flags: Any) -> None:
    """Run the agents. Start more workers to scale."""
    settings = common.Invocation.of(flags).settings
    from streams.worker.process import run

    start_logging(verbose)
    run(settings)


@click.command(short_help="List or check the topics and ACLs that are needed.")
@click.option("--check", is_flag=True, help="Test Kafka against what a worker needs.")
@common.setting_flags(*common.KAFKA)
def topics(check: bool, **flags: Any) -> None:
    """List the topics, settings, groups and ACLs that are needed."""
    settings = common.Invocation.of(flags).settings
    if not check:
        from flexwatch.report.requirements import requirements_text

        click.echo(requirements_text(settings))
        return
    from streams.kafka.checks import settled_problems

    start_logging(False)
    found = settled_problems(settings)
    for problem in found:
        click.echo(f"{'warning' if problem.kind == 'advice' else 'error'}: {problem.text}")
    if any(problem.kind != "advice" for problem in found):
        raise UnusableError(f"Kafka at {settings.kafka.broker} is not ready for a worker")
    click.echo(f"Kafka at {settings.kafka.broker} is ready for a worker")


@click.command(short_help="Send files to the topics.")
@common.file_flags(optional=common.INPUT_FLAGS)
@click.option("--no-wait", is_flag=True, help="Do not wait to hear whether old readings are taken.")
@common.setting_flags(*common.KAFKA, "timezone", "interval")
def publish(no_wait: bool, **flags: Any) -> None:
    """Send files to the topics."""
    paths = [flags[name] for name in common.INPUT_FLAGS]
    if not any(paths):
        raise click.UsageError(
            "give at least one of --readings, --activations, --weather, --members"
        )
    given = common.Invocation.of(flags)
    from flexwatch.files.inputs import Inputs
    from flexwatch.jobs import publish as job
    from operators.core.grid import Grid
    from streams.kafka.layout import stored_layout

    layout = given.settings if given.interval_stated else stored_layout(given.settings.kafka)
    grid = Grid.of(layout) if layout else None
    inputs = Inputs.read(paths[0], paths[1], paths[2], paths[3], given.options, grid)
    if not flags["members"] and (pool := job.enrol_if_alone(inputs, given.settings)):
        terminal.say(f"no memberships have been published, so every household joins {pool!r}")
    receipt = None if no_wait else job.receipt_if_old(inputs, given.settings)
    with terminal.progress_bars() as progress:
        count = job.publish(inputs, given.settings, progress)
        if receipt is not None:
            _tell_rejections(
                receipt, lambda left: progress("Awaiting", max(count - left, 0), count)
            )
    terminal.count_rejections(inputs.rejections, "the topic `rejected`")
    click.echo(f"{count} messages published")


def _tell_rejections(receipt: "Receipt", waiting: Callable[[int], None]) -> None:
    try:
        rejections = receipt.rejections(waiting)
    except UnusableError as error:
        terminal.say(f"cannot tell whether the readings were taken: {error}")
        return
    if rejections is None:
        terminal.say("no worker has taken the readings yet: any that it rejects go to `rejected`")
    elif rejections:
        terminal.say(
            f"a worker rejected {len(rejections)} of the readings: see the topic `rejected`\n"
            f"the first: {rejections[0].original}: {rejections[0].reason}"
        )


@click.command(short_help="Print a topic as JSON Lines.")
@click.argument("topic")
@click.option(
    "--until-idle",
    type=click.FloatRange(min=0),
    metavar="SECONDS",
    help="Stop once nothing has come for so long.",
)
@click.option("--pool", "pools", multiple=True, metavar="NAME", help="Only this pool's records.")
@click.option("--activation", "activations", multiple=True, metavar="ID", help="Only this one's.")
@click.option("--from-now", is_flag=True, help="Leave out what the topic already holds.")
@common.setting_flags(*common.KAFKA)
def tail(
    topic: str,
    until_idle: float | None,
    pools: tuple[str, ...],
    activations: tuple[str, ...],
    from_now: bool,
    **flags: Any,
) -> None:
    """Print a topic as JSON Lines, from its start or from now."""
    import msgspec

    from flexwatch.jobs.tail import record_filter
    from operators.intake.decoding import without_schema_id
    from streams.kafka.client import end_offsets, read

    kafka = common.Invocation.of(flags).settings.kafka
    name = topic.removeprefix(kafka.topic_prefix)
    wanted = record_filter(name, pools, activations)
    topic = kafka.topic_prefix + name
    firsts = end_offsets(kafka, topic) if from_now else None
    for value in filter(wanted, read(kafka, topic, until_idle, firsts)):
        try:
            line = msgspec.json.format(without_schema_id(value), indent=-1).decode()
        except (ValueError, RecursionError):
            line = msgspec.json.encode(value.decode(errors="replace")).decode()
        click.echo(line)


@click.command(short_help="Copy the results to PostgreSQL.")
@common.postgres_flag(required=True)
@common.setting_flags(*common.KAFKA)
def sink(dsn: str, **flags: Any) -> None:
    """Copy intervals, detections, verifications and settlements to PostgreSQL."""
    settings = common.Invocation.of(flags).settings
    stopping = terminal.stop_signal()
    from streams.sink.copier import run

    start_logging(False)
    run(settings.kafka, dsn, stopping)
