"""What `flexwatch status` prints."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

from flexwatch.report.columns import in_columns
from flexwatch.report.sentences import duration, waiting
from schemas.status import ActivationState, PoolStatus


def status_lines(
    pools: Sequence[PoolStatus], states: Sequence[ActivationState], now: datetime
) -> Iterator[str]:
    header = ("pool", "clock", "behind", "households", "coverage", "silent", "rejected")
    yield from (
        in_columns(header, [_pool_row(one, now) for one in pools])
        if pools
        else ["No pool has members."]
    )
    for one in pools:
        if one.held:
            yield f"{one.pool} is held back by {one.held}"
        if one.silent:
            yield f"silent in {one.pool}: {_listed(one.silent, one.silent_meters)}"
        if one.rejected:
            names = [f"{meter.household} ({meter.code})" for meter in one.rejected]
            yield f"rejected in {one.pool}: {_listed(names, one.rejected_meters)}"
    yield ""
    rows = [_activation_row(one, now) for one in states]
    yield from (
        in_columns(("activation", "pool", "start", "state", ""), rows)
        if rows
        else ["There is no activation."]
    )


def _pool_row(one: PoolStatus, now: datetime) -> Sequence[str]:
    return (
        one.pool,
        _local(one.clock, one.timezone) if one.clock else "no readings",
        duration(now - one.clock) if one.clock else "",
        str(one.households),
        "" if one.coverage is None else f"{one.coverage:.0%}",
        str(one.silent_meters),
        str(one.rejected_meters),
    )


def _activation_row(one: ActivationState, now: datetime) -> Sequence[str]:
    text = waiting(one.waiting_for, one.pool, one.due, now) if one.waiting_for else ""
    if one.promised_kw and one.delivered_kw is not None:
        text = f"It delivers {one.delivered_kw:,.1f} of {one.promised_kw:,.1f} kW. {text}"
    return one.activation, one.pool, _local(one.start, one.timezone), one.state, text


def _local(time: datetime, zone: str) -> str:
    return f"{time.astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M %Z}"


def _listed(names: Sequence[str], count: int) -> str:
    return ", ".join(names) + (f" and {count - len(names)} more" if count > len(names) else "")
