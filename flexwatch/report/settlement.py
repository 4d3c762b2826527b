"""settlement.csv: a row for each activation's standing verification."""

import csv
import io
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from flexwatch.replaying import Replay

_FIELDS = (
    *("activation", "pool", "revision", "status", "start", "end", "direction", "requested_kw"),
    *("households", "coverage", "verdict", "responded", "performance", "net_kwh"),
)


def settlement_csv(run: "Replay") -> str:
    energies = ("response_kwh", "response_low_kwh", "response_high_kwh", "rebound_kwh", "lead_kwh")
    rows: list[Iterable[object]] = [(*_FIELDS, *energies, "baseline", "flags")]
    for one in run.standing.values():
        response = [
            one.response_kwh and getattr(one.response_kwh, n) for n in ("value", "low", "high")
        ]
        sides = [side and side.value for side in (one.rebound_kwh, one.lead_kwh)]
        fields = [getattr(one, name) for name in _FIELDS]
        rows.append((*fields, *response, *sides, one.baseline.method, " ".join(one.flags)))
    return spreadsheet(rows)


def spreadsheet(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:%Y-%m-%dT%H:%M:%SZ}" if hasattr(value, "tzinfo") else value
