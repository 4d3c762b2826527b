"""A period's statement: its lines, its totals, and what has changed since an earlier one."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

from operators.core.rounding import rounded
from operators.settlement.money import promised_kwh
from operators.settlement.period import Result, settle_period
from operators.settlement.totals import total
from operators.settlement.value import supply_value
from schemas.outputs import Settlement, Verdict, Verification
from schemas.settings import Settings, UnusableError
from schemas.statement import Adjustment, Dates, Line, PoolTotals, Statement, Totals

_ZERO = Decimal("0.00")


def statement(
    verifications: Iterable[Verification],
    settlements: Iterable[Settlement],
    settings: Settings,
    first: date | None = None,
    last: date | None = None,
    previous: Statement | None = None,
) -> Statement:
    """By default it runs from the end of the `previous` one, or the first result, to the last.

    `settings` give the time zone of records that do not state their own, and the cost of supply.
    """
    results, notes = _standing(verifications, settlements)
    days = {key: _day(one, settings) for key, one in results.items()}
    billed = [*previous.earlier_lines, *previous.lines] if previous else []
    covered = [*previous.earlier, *filter(None, [previous.period])] if previous else []
    _check_records(billed, results)
    finals = [day for key, day in days.items() if results[key].verification.status == "final"]
    period = _period(first, last, finals, covered)
    earlier = _still_apart(covered, period)

    def within(dates: Dates | None, status: str) -> list[Result]:
        inside = (results[key] for key, day in days.items() if dates and day in dates)
        return [one for one in inside if one.verification.status == status]

    own, provisional = within(period, "final"), within(period, "provisional")
    lines, verdicts = _lines(own, settings)
    earlier_lines = [line for one in earlier for line in _lines(within(one, "final"), settings)[0]]
    adjustments, unbilled = _against(billed, covered, [*earlier_lines, *lines])
    due = [(one.pool, one.currency, one.amount) for one in unbilled]
    due += [(one.pool, one.currency, one.amount_change) for one in adjustments]
    pools = {one.settlement.pool for one in (*own, *provisional)} | {
        one.pool for one in adjustments
    }
    totals = _Totals(own, provisional, lines, due)
    return Statement(
        period=period,
        pools=[
            PoolTotals(pool=pool, period_verdicts=verdicts.get(pool, {}), **totals.of([pool]))
            for pool in sorted(pools)
        ],
        portfolio=Totals(**totals.of(pools)),
        lines=lines,
        adjustments=adjustments,
        notes=notes,
        earlier=earlier,
        earlier_lines=earlier_lines,
    )


def _standing(
    verifications: Iterable[Verification], settlements: Iterable[Settlement]
) -> tuple[dict[tuple[str, str], Result], list[str]]:
    """By pool and activation, since a pool that an activation has left keeps its withdrawal."""
    verified, settled = _by_revision(verifications), _by_revision(settlements)
    standing = {}
    for key in sorted(verified.keys() & settled.keys()):
        standing[key[:2]] = Result(verified[key], settled[key])
    notes = [
        f"Revision {revision} of {name} is left out: its verification or settlement is missing."
        for pool, name, revision in sorted(verified.keys() ^ settled.keys())
        if (pool, name) not in standing or standing[pool, name].settlement.revision < revision
    ]
    return standing, notes


def _by_revision(records: Iterable[Any]) -> dict[tuple[str, str, int], Any]:
    found: dict[tuple[str, str, int], Any] = {}
    for one in records:
        if found.setdefault((one.pool, one.activation, one.revision), one) != one:
            raise UnusableError(
                f"two different records are revision {one.revision} of {one.activation!r}"
            )
    return found


def _day(result: Result, settings: Settings) -> date:
    settlement = result.settlement
    zone = settlement.timezone or settings.of(settlement.pool).timezone
    return settlement.start.astimezone(ZoneInfo(zone)).date()


def _check_records(billed: list[Line], results: dict[tuple[str, str], Result]) -> None:
    """Records that are merely missing must not read as money to take back."""
    if missing := {one.activation for one in billed} - {name for _, name in results}:
        raise UnusableError(
            f"the earlier statement bills {min(missing)!r}, of which there is no record here: "
            "use results that cover its periods too"
        )


def _period(
    first: date | None, last: date | None, days: list[date], covered: list[Dates]
) -> Dates | None:
    if first and last and last < first:
        raise UnusableError(f"the period ends on {last}, before it begins on {first}")
    if first is None:
        after = [one.last + timedelta(days=1) for one in covered]
        first = max(after) if after else min(days, default=None)
    last = last or max(days, default=None)
    return Dates(first, last) if first and last and first <= last else None


def _still_apart(covered: list[Dates], period: Dates | None) -> list[Dates]:
    """A period takes over the earlier ones that it holds. It cannot take over a part of one."""
    if period is None:
        return covered
    apart = []
    for one in covered:
        if one.last < period.first or one.first > period.last:
            apart.append(one)
        elif one.first not in period or one.last not in period:
            raise UnusableError(
                f"an earlier statement covers {one.first} to {one.last}: "
                "take in all of those days, or none"
            )
    return apart


def _lines(
    finals: list[Result], settings: Settings
) -> tuple[list[Line], dict[str, dict[str, Verdict]]]:
    """With the verdict on each total that is settled by period, by pool and currency."""
    groups: defaultdict[tuple[str, str], list[Result]] = defaultdict(list)
    lines = []
    for one in finals:
        if one.by_period:
            groups[one.settlement.pool, one.settlement.currency].append(one)
        else:
            lines.append(_line(one, settings))
    verdicts: defaultdict[str, dict[str, Verdict]] = defaultdict(dict)
    for (pool, currency), group in groups.items():
        verdicts[pool][currency], parts = settle_period(group)
        for one, part in zip(group, parts, strict=True):
            lines.append(_line(Result(one.verification, part), settings))
    return sorted(lines, key=lambda one: (one.pool, one.start, one.activation)), verdicts


def _line(result: Result, settings: Settings) -> Line:
    record, money = result.verification, result.settlement
    return Line(
        activation=record.activation,
        pool=record.pool,
        revision=record.revision,
        start=record.start,
        day=_day(result, settings),
        verdict=record.verdict,
        settle_by=money.settle_by or "activation",
        promised_kwh=rounded(promised_kwh(record)),
        response_kwh=record.response_kwh,
        rebound_kwh=record.rebound_kwh,
        energy_kwh=money.energy_kwh,
        shortfall_kwh=money.shortfall_kwh,
        price_per_kwh=money.price_per_kwh,
        penalty_per_kwh=money.penalty_per_kwh,
        currency=money.currency,
        payment=money.payment,
        penalty=money.penalty,
        amount=money.amount,
        inputs_digest=record.inputs_digest,
        value=supply_value(record, money.amount, settings.of(record.pool).supply_cost),
    )


def _against(
    billed: list[Line], covered: list[Dates], lines: list[Line]
) -> tuple[list[Adjustment], list[Line]]:
    """The changes to what earlier statements covered, and the lines that none of them did."""
    before, now = ({(n.pool, n.activation, n.currency): n for n in one} for one in (billed, lines))
    adjustments, unbilled = [], []
    for key, line in sorted((before | now).items(), key=lambda item: (item[1].start, item[0])):
        old, new = before.get(key), now.get(key)
        if old is None and not any(line.day in dates for dates in covered):
            unbilled.append(line)
        elif _billing(old) != _billing(new):
            (was, old_kwh, old_amount), (revision, kwh, amount) = _billing(old), _billing(new)
            adjustments.append(
                Adjustment(
                    activation=line.activation,
                    pool=line.pool,
                    day=line.day,
                    was_revision=was,
                    revision=revision,
                    energy_change_kwh=rounded(kwh - old_kwh),
                    currency=line.currency,
                    amount_change=amount - old_amount,
                )
            )
    return adjustments, unbilled


def _billing(line: Line | None) -> tuple[int | None, float, Decimal]:
    return (line.revision, line.energy_kwh, line.amount) if line else (None, 0.0, _ZERO)


class _Totals:
    """`due` has a pool, a currency and an amount for each thing to bill."""

    def __init__(
        self,
        finals: list[Result],
        provisional: list[Result],
        lines: list[Line],
        due: list[tuple[str, str, Decimal]],
    ) -> None:
        self._finals = _by_pool((one.settlement.pool, one.verification) for one in finals)
        self._provisional = _by_pool((one.settlement.pool, one) for one in provisional)
        self._lines = _by_pool((one.pool, one) for one in lines)
        self._due = _by_pool((pool, (currency, amount)) for pool, currency, amount in due)

    def of(self, pools: Iterable[str]) -> dict[str, Any]:
        """The fields of `Totals`."""
        pools = sorted(pools)
        records = [one for pool in pools for one in self._finals[pool]]
        lines = [one for pool in pools for one in self._lines[pool]]
        judged = [one for one in lines if one.response_kwh is not None]
        amounts = _by_currency([(one.currency, one.amount) for one in lines])
        mixed = len(amounts) > 1
        return {
            "activations": len(lines),
            "without_verdict": len(lines) - len(judged),
            "provisional": sum(len(self._provisional[pool]) for pool in pools),
            "promised_kwh": rounded(sum(one.promised_kwh for one in judged)),
            "response_kwh": total(records, lambda one: one.response_kwh),
            "rebound_kwh": total(records, lambda one: one.rebound_kwh),
            "energy_kwh": rounded(sum(one.energy_kwh for one in lines)),
            "shortfall_kwh": rounded(sum(one.shortfall_kwh for one in lines)),
            "currency": None if mixed else next(iter(amounts), None),
            "payment": None if mixed else sum((one.payment for one in lines), _ZERO),
            "penalty": None if mixed else sum((one.penalty for one in lines), _ZERO),
            "amount": None if mixed else sum(amounts.values(), _ZERO),
            "amounts": amounts,
            "due": _by_currency([one for pool in pools for one in self._due[pool]]),
        }


def _by_pool(pairs: Iterable[tuple[str, Any]]) -> defaultdict[str, list[Any]]:
    found = defaultdict(list)
    for pool, item in pairs:
        found[pool].append(item)
    return found


def _by_currency(amounts: Sequence[tuple[str, Decimal]]) -> dict[str, Decimal]:
    totals: dict[str, Decimal] = {}
    for currency, amount in sorted(amounts):
        totals[currency] = totals.get(currency, _ZERO) + amount
    return totals
