"""settlement.csv and shares.csv, for the standing verifications."""

from collections.abc import Iterable, Mapping

from flexwatch.files.writing import spreadsheet
from schemas.outputs import HouseholdShare, Settlement, Verification

_VERDICT = [
    "activation", "pool", "revision", "status", "start", "end", "direction", "requested_kw",
    "households", "coverage", "verdict", "responded", "performance", "net_kwh",
]  # fmt: skip
_ENERGIES = ["response_kwh", "response_low_kwh", "response_high_kwh", "rebound_kwh", "lead_kwh"]
_MONEY = [
    "energy_kwh", "shortfall_kwh", "currency", "payment", "penalty", "amount",
    "energy_change_kwh", "amount_change",
]  # fmt: skip
_SHARE = ["activation", "pool", "revision", "household", "response_kwh", "energy_kwh", "amount"]


def settlement_csv(standing: Mapping[str, Verification], settlements: Iterable[Settlement]) -> str:
    by_revision = {(one.activation, one.revision): one for one in settlements}
    rows: list[Iterable[object]] = [[*_VERDICT, *_ENERGIES, "baseline", "flags", *_MONEY]]
    for one in standing.values():
        money = _fields(by_revision[one.activation, one.revision], _MONEY)
        method_and_flags = [one.baseline.method, " ".join(one.flags)]
        rows.append(_fields(one, _VERDICT) + _energies(one) + method_and_flags + money)
    return spreadsheet(rows)


def shares_csv(standing: Mapping[str, Verification], shares: Iterable[HouseholdShare]) -> str:
    current = (one for one in shares if one.revision == standing[one.activation].revision)
    return spreadsheet([_SHARE, *(_fields(one, _SHARE) for one in current)])


def _energies(record: Verification) -> list[object]:
    response = _fields(record.response_kwh, ["value", "low", "high"])
    return response + _fields(record.rebound_kwh, ["value"]) + _fields(record.lead_kwh, ["value"])


def _fields(record: object | None, names: list[str]) -> list[object]:
    return [None if record is None else getattr(record, name) for name in names]
