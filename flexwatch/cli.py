"""The command line. Commands import their heavy parts when they run."""

import os
import sys

import click

from flexwatch.commands import (
    audit,
    backtest,
    bridge,
    demo,
    kafka,
    offers,
    openadr,
    planning,
    replay,
    simulate,
    statement,
)
from schemas.settings import UnusableError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="flexwatch")
def flexwatch() -> None:
    """Verify residential demand response, on Kafka or from files."""


for command in (
    demo.demo,
    replay.replay,
    simulate.simulate,
    backtest.backtest,
    audit.audit,
    statement.statement,
    kafka.worker,
    kafka.topics,
    kafka.publish,
    kafka.tail,
    kafka.sink,
    bridge.bridge,
    openadr.openadr_report,
    planning.plan,
    planning.bounds,
    planning.dispatch,
    offers.offers,
):
    flexwatch.add_command(command)


def main() -> None:
    # The matrices are small: more threads only fight the rest of the process for its cores.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    try:
        flexwatch(prog_name="flexwatch")
    except UnusableError as error:
        click.echo(f"flexwatch: {error}", err=True)
        sys.exit(2)
