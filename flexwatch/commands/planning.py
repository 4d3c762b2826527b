"""`plan`, `bounds` and `dispatch`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any, get_args

import click
import msgspec

from flexwatch.commands import common, terminal
from schemas.inputs import Policy
from schemas.limits import RELEASE_MINUTES
from schemas.settings import UnusableError
from schemas.units import Direction

_SHARE = click.FloatRange(0, 1, min_open=True, max_open=True)
_POSITIVE = click.FloatRange(0, 1e9, min_open=True)
_UNSIGNED = click.FloatRange(0, 1e9)


def _moment(text: str, given: common.Invocation) -> datetime:
    from zoneinfo import ZoneInfo

    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise UnusableError(f"{text!r} is not a time such as 2026-01-05T17:00") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(given.settings.timezone))


@click.command(short_help="Say how many homes to ask, and how to release them.")
@click.option("--pool", help="[default: the only one]")
@click.option("--kw", type=_POSITIVE, required=True, help="The change that is wanted.")
@click.option("--start", required=True, metavar="TIME")
@click.option("--direction", type=click.Choice(get_args(Direction)), default="reduce")
@click.option("--temperature", type=click.FloatRange(-90, 60), help="°C. [default: as before]")
@click.option("--confidence", type=_SHARE, default=0.9, show_default=True)
@click.option("--reach", type=click.FloatRange(0.1, 1), default=0.85, show_default=True)
@click.option(
    "--homes", type=click.IntRange(1, 10**8), help="If meters are shared. [default: one each]"
)
@click.option("--rebound-cap-kw", "cap", type=_UNSIGNED, help="Release gradually to stay under it.")
@click.option(
    "--release-minutes", type=click.IntRange(0, 720), default=RELEASE_MINUTES, show_default=True
)
@click.option("--out", type=common.PATH, default="out/plan", show_default=True)
@common.file_flags("verifications", optional=("shares",))
@common.setting_flags("timezone")
def plan(pool: str | None, kw: float, start: str, out: Path, **flags: Any) -> None:
    """How many homes to ask for a wanted change, and how to release them."""
    from flexwatch.files.writing import write_files
    from flexwatch.jobs.plan import read_past
    from flexwatch.report.plan import plan_report
    from operators.planning import plan as planning

    given = common.Invocation.of(flags)
    files = flags["verifications"], flags["shares"]
    pool, past = read_past(*files, pool, flags["direction"], given.settings, given.options)
    zone = given.settings.of(pool).timezone
    if flags["homes"]:
        past = planning.per_home(past, flags["homes"])
    terms = (
        flags[name] for name in ("temperature", "confidence", "reach", "cap", "release_minutes")
    )
    result = planning.plan(
        pool, past, planning.PlanRequest(kw, _moment(start, given), *terms), zone
    )
    page = plan_report(result).encode()
    write_files(out, {"plan.json": msgspec.json.encode(result), "plan.html": page})
    if result.households == 1:
        click.echo(f"Ask the whole pool: it is expected to give {result.expected_kw:.0f} kW.")
        click.echo("It has one meter. To ask only some of the homes behind that, give --homes.")
    else:
        needed = f"{result.needed} are needed for {kw:g} kW"
        click.echo(f"Ask {result.ask} of {result.households} homes: {needed}.")
    if result.rebound_kw:
        peak = max(result.rebound_kw)
        at_once = max(result.rebound_at_once_kw)
        click.echo(
            f"The rebound peaks at {peak:.0f} kW, against {at_once:.0f} kW if all go at once."
        )
        if result.cap_kw is not None and peak > result.cap_kw + 0.01:
            click.echo("That is over the cap, and the least that --release-minutes allows.")
    click.echo(f"See {out / 'plan.html'}")


@click.command(short_help="Work out how far each home can move its load.")
@click.option("--start", required=True, metavar="TIME", help="On the meters' grid.")
@click.option("--minutes", type=click.IntRange(15, 720), default=60, show_default=True)
@click.option("--pool", default="pool", show_default=True)
@click.option(
    "--forecast",
    "method",
    type=click.Choice(["similar-day", "same-as-yesterday"]),
    default="similar-day",
)
@click.option("--pv", type=click.Choice(["slope", "lstm"]), default="slope", show_default=True)
@click.option("--battery-kw", type=_UNSIGNED, default=9.0, show_default=True)
@click.option("--battery-kwh", type=_UNSIGNED, default=12.0, show_default=True)
@click.option(
    "--charged", type=click.FloatRange(0, 1), default=0.1, help="The battery's share at --start."
)
@click.option("--price", type=_POSITIVE, default=0.3, show_default=True, help="For a kWh bought.")
@click.option("--publish", is_flag=True, help="Send them to the topic `bounds` too.")
@common.file_flags("meters", optional=("homes", "prices", "charges", "weather"))
@common.setting_flags("timezone", *common.KAFKA)
def bounds(start: str, minutes: int, pool: str, publish: bool, **flags: Any) -> None:
    """Schedule each home's next 24 hours, and print its bounds as JSON Lines.

    \b
    --meters   household, start, load_kwh, pv_kwh
    --homes    household, and its own battery_kw, battery_kwh, charged or price
    --prices   start, price_per_kwh, and household if they are one home's
    --charges  household, plug_in, plug_out, kwh
    --weather  time, irradiance_wm2, and for `lstm` temperature_c if known
    """
    from flexwatch.files.homes import HomeFiles, HomeSetup
    from flexwatch.jobs.bounds import BoundsJob, home_bounds
    from operators.core.rounding import rounded

    if flags["pv"] == "lstm" and not flags["weather"]:
        raise click.UsageError("--pv lstm needs --weather")
    if (flags["broker"] or flags["topic_prefix"]) and not publish:
        raise click.UsageError("--broker and --topic-prefix are for --publish")
    given = common.Invocation.of(flags)
    usual = HomeSetup(*(flags[name] for name in HomeSetup.__struct_fields__))
    begin = _moment(start, given).astimezone(UTC)
    job = BoundsJob(pool, begin, minutes, flags["method"], flags["pv"])
    made = []
    for one, planned in home_bounds(HomeFiles.read(flags, usual, given.options), job):
        made.append(one)
        shares = {
            name: rounded(getattr(planned, name)) for name in ("self_consumption", "autarchy")
        }
        click.echo(msgspec.json.encode(msgspec.to_builtins(one) | shares))
    if publish:
        from flexwatch.jobs.publish import publish_messages

        terminal.say(f"{publish_messages(made, given.settings)} bounds published")


@click.command(short_help="Split a request over homes.")
@click.option(
    "--request-kw",
    "kw",
    type=click.FloatRange(-1e9, 1e9),
    required=True,
    help="Positive is less load.",
)
@click.option(
    "--policy", type=click.Choice(get_args(Policy)), default="probability", show_default=True
)
@click.option("--minutes", type=_POSITIVE, default=60, show_default=True, help="For the cost.")
@click.option("--json", "as_json", is_flag=True)
@common.file_flags("bounds")
def dispatch(kw: float, policy: Policy, minutes: float, as_json: bool, **flags: Any) -> None:
    """Split a request over homes, from their bounds, cost and forecast error."""
    from flexwatch.files.homes import read_bounds
    from operators.planning import dispatch as splitting

    options = common.Invocation.of(flags).options
    households, homes, rejections = read_bounds(flags["bounds"], kw > 0, options)
    terminal.count_rejections(rejections, "the file")
    try:
        split = splitting.dispatch(homes, kw, policy, minutes / 60)
    except splitting.BeyondPoolError as error:
        raise UnusableError(str(error)) from None
    parts = dict(zip(households, split.kw.tolist(), strict=True))
    if as_json:
        click.echo(msgspec.json.encode(vars(split) | {"kw": parts}))
        return
    for household, part in parts.items():
        click.echo(f"{household}\t{part:.3f}")
    click.echo(f"expected {split.expected_kw:.3f} kW, 5th percentile {split.p5_kw:.3f} kW")
    click.echo(f"cost {split.cost:.2f}, probability {split.probability:.4f}")
