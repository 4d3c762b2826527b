"""Verifications as OpenADR 3 reports."""

from typing import Any

import msgspec

from operators.core.rounding import rounded
from schemas.outputs import Verification, VerifiedInterval


def openadr_report(
    record: Verification, client_name: str = "flexwatch", program_id: str | None = None
) -> dict[str, Any]:
    """A verification as a report, in kWh. 3.0 needs `program_id`, and 3.1 does without."""
    duration = f"PT{record.interval_minutes}M"
    described: list[dict[str, Any]] = [
        {"payloadType": "BASELINE", "readingType": "ESTIMATED", "units": "KWH"},
        {"payloadType": "USAGE", "readingType": "SUMMED", "units": "KWH"},
        {"payloadType": "DELTA_USAGE", "readingType": "ESTIMATED", "units": "KWH"},
        {"payloadType": "DATA_QUALITY"},
    ]
    intervals = [
        {
            "id": number,
            "intervalPeriod": {"start": msgspec.to_builtins(one.start), "duration": duration},
            "payloads": _payloads(one, record),
        }
        for number, one in enumerate(record.intervals)
    ]
    return {
        "objectType": "REPORT",
        **({} if program_id is None else {"programID": program_id}),
        "eventID": record.activation.split("#")[0].removesuffix(f"@{record.pool}"),
        "clientName": client_name,
        "reportName": f"{record.activation} revision {record.revision} ({record.status})",
        "payloadDescriptors": [
            {"objectType": "REPORT_PAYLOAD_DESCRIPTOR"} | one for one in described
        ],
        "resources": [{"resourceName": record.pool, "intervals": intervals}],
    }


def _payloads(interval: VerifiedInterval, record: Verification) -> list[dict[str, Any]]:
    measured, baseline = interval.measured_kw, interval.baseline_kw
    kw = {}
    if baseline is not None:
        kw["BASELINE"] = baseline
    if measured is not None:
        # The specification allows no negative USAGE; DELTA_USAGE still holds all of an export.
        kw["USAGE"] = max(measured, 0.0)
        # A change that was not verified must not be read off the report.
        if baseline is not None and record.response_kwh is not None:
            kw["DELTA_USAGE"] = measured - baseline
    hours = record.interval_minutes / 60
    energies = [{"type": name, "values": [rounded(one * hours)]} for name, one in kw.items()]
    return [*energies, {"type": "DATA_QUALITY", "values": [_quality(interval, record)]}]


def _quality(interval: VerifiedInterval, record: Verification) -> str:
    if interval.measured_kw is None:
        return "MISSING"
    if "data_fault" in record.flags:
        return "BAD"
    return "OK" if interval.coverage == 1 else "ESTIMATED"
