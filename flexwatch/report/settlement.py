"""settlement.csv and shares.csv, for the standing verifications."""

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
_MONEY = (
    *("energy_kwh", "shortfall_kwh", "currency", "payment", "penalty", "amount"),
    *("energy_change_kwh", "amount_change"),
)
_SHARE = ("activation", "pool", "revision", "household", "response_kwh", "energy_kwh", "amount")


def settlement_csv(run: "Replay") -> str:
    energies = ("response_kwh", "response_low_kwh", "response_high_kwh", "rebound_kwh", "lead_kwh")
    rows: list[Iterable[object]] = [(*_FIELDS, *energies, "baseline", "flags", *_MONEY)]
    settlements = {(one.activation, one.revision): one for one in run.settlements}
    for one in run.standing.values():
        response = [
            one.response_kwh and getattr(one.response_kwh, n) for n in ("value", "low", "high")
        ]
        sides = [side and side.value for side in (one.rebound_kwh, one.lead_kwh)]
        fields = [getattr(one, name) for name in _FIELDS]
        money = [getattr(settlements[one.activation, one.revision], name) for name in _MONEY]
        rows.append((*fields, *response, *sides, one.baseline.method, " ".join(one.flags), *money))
    return spreadsheet(rows)


def shares_csv(run: "Replay") -> str:
    standing = run.standing
    shares = (one for one in run.shares if one.revision == standing[one.activation].revision)
    return spreadsheet([_SHARE, *([getattr(one, name) for name in _SHARE] for one in shares)])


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
