"""`replay`."""

from collections import Counter
from pathlib import Path
from typing import Any

import click

from flexwatch.commands import shared


@click.command()
@click.option("--out", type=shared.PATH, required=True, help="The folder for the results.")
@shared.file_flags("readings", "activations", optional=("weather", "members"))
@shared.setting_flags(*shared.CONTRACT)
def replay(out: Path, **flags: Any) -> None:
    """Run files through the pipeline."""
    from flexwatch import replaying

    given = shared.Given.of(flags)
    replaying.write_files(out, {})
    with shared.progress_bars() as progress:
        run = replaying.replay(
            flags["readings"],
            flags["activations"],
            weather=flags["weather"],
            members=flags["members"],
            settings=given.settings,
            infer_interval=not given.interval_stated,
            options=given.options,
            progress=progress,
        )
        progress("Writing the report", 0, 1)
        run.write(out)
    shared.count_rejections(run.rejections, str(out / "rejected.jsonl"))
    verdicts = Counter(one.verdict or "cancelled" for one in run.standing.values())
    counts = "".join(f", {count} {verdict}" for verdict, count in verdicts.most_common())
    click.echo(f"{len(run.standing)} activations{counts}. See {out / 'report.html'}")
