"""The files of a statement."""

from collections.abc import Sequence

import msgspec
from msgspec.structs import astuple

from flexwatch.files.writing import spreadsheet
from flexwatch.report.page import render
from schemas.statement import Adjustment, PeriodShare, PoolTotals, Statement, SupplyValue, Totals

_TOTALS = [
    "pool", "activations", "without_verdict", "provisional", "promised_kwh",
    "response_kwh", "response_low_kwh", "response_high_kwh",
    "rebound_kwh", "rebound_low_kwh", "rebound_high_kwh",
    "energy_kwh", "shortfall_kwh", "currency", "amount", "due",
]  # fmt: skip
_LINE = [
    "pool", "activation", "revision", "start", "verdict", "settle_by", "promised_kwh",
    "energy_kwh", "shortfall_kwh", "price_per_kwh", "penalty_per_kwh",
    "currency", "payment", "penalty", "amount", "inputs_digest",
]  # fmt: skip


def statement_files(statement: Statement, shares: list[PeriodShare]) -> dict[str, bytes]:
    totals = [row for one in (*statement.pools, statement.portfolio) for row in _total_rows(one)]
    lines = ([getattr(one, name) for name in _LINE] for one in statement.lines)
    tables: dict[str, Sequence[Sequence[object]]] = {
        "statement.csv": [_TOTALS, *totals],
        "statement-activations.csv": [_LINE, *lines],
        "statement-adjustments.csv": _table(Adjustment, statement.adjustments),
        "statement-shares.csv": _table(PeriodShare, shares),
    }
    if valued := [(one, one.value) for one in statement.lines if one.value]:
        rows = [[one.pool, one.activation, one.currency, *astuple(value)] for one, value in valued]
        header = ["pool", "activation", "currency", *SupplyValue.__struct_fields__]
        tables["statement-value.csv"] = [header, *rows]
    files = {name: spreadsheet(rows).encode() for name, rows in tables.items()}
    files["statement.json"] = msgspec.json.format(msgspec.json.encode(statement))
    files["statement.html"] = render("statement.html", statement=statement).encode()
    return files


def _table(kind: type[msgspec.Struct], rows: Sequence[msgspec.Struct]) -> list[Sequence[object]]:
    return [kind.__struct_fields__, *map(astuple, rows)]


def _total_rows(totals: Totals) -> list[list[object]]:
    """The portfolio's has no pool. A further currency has a row of its own, with only money."""
    pool = totals.pool if isinstance(totals, PoolTotals) else None
    counts = [totals.activations, totals.without_verdict, totals.provisional, totals.promised_kwh]
    figures: list[object] = [
        *counts,
        *astuple(totals.response_kwh),
        *astuple(totals.rebound_kwh),
        totals.energy_kwh,
        totals.shortfall_kwh,
    ]
    rows = []
    for currency in sorted(totals.amounts | totals.due) or [""]:
        rows.append(
            [pool, *figures, currency, totals.amounts.get(currency, 0), totals.due.get(currency, 0)]
        )
        figures = [None] * len(figures)
    return rows
