"""Every input but readings from files, as the messages that their topics carry."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from math import isnan
from typing import Any

import msgspec
import numpy as np

from flexwatch.files.cells import BLANKS, identifiers, numbers, plain_id
from flexwatch.files.formats import json_objects, sheet
from flexwatch.files.headers import ENERGY, POWER, Columns, Header
from flexwatch.files.options import FileOptions
from flexwatch.files.sheet import Sheet, text_of
from flexwatch.files.times import TimeReader, nearest_time, time_column
from flexwatch.files.unpacking import File, Paths, files
from operators.intake.decoding import decode
from schemas.inputs import Input
from schemas.openadr import Notification
from schemas.outputs import Rejection, Source

_DIRECTIONS = {"reduction": "reduce", "decrease": "reduce", "shed": "reduce"}
_TRUTHS = dict.fromkeys(("true", "yes", "y", "1", "x", "wahr", "ja"), True)
_TRUTHS |= dict.fromkeys(("false", "no", "n", "0", "falsch", "nein"), False)
_MINUTES: dict[str | None, float] = {None: 1, "min": 1, "mins": 1, "h": 60, "hours": 60}
_KW: dict[str | None, float] = {unit: POWER.get(unit or "kw", 1.0) for unit in (None, *POWER)}
_PER_KWH: dict[str | None, float] = {unit: 1 / kwh for unit, kwh in ENERGY.items()}
_FAHRENHEIT = ("f", "degf", "fahrenheit")
_KELVIN = ("k", "kelvin")

FieldValues = dict[str, list[Any]]


@dataclass
class FileRecords:
    """Each valid record with its source and its JSON."""

    valid: list[tuple[Input | Notification, Source, bytes]] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)


def read_records(kind: str, paths: Paths | None, options: FileOptions) -> FileRecords:
    """`kind` is a topic, such as `activations`."""
    records = FileRecords()
    for file in files(paths or [], options):
        if kind == "activations" and not file.binary and b'"programID"' in file.data:
            _events(file, records)
            continue
        table = sheet(file, options)
        if not len(table.lines) and not table.columns:
            continue
        columns = Columns(table, "members" if kind == "memberships" else kind, options)
        values = _READERS[kind](_Fields(table, columns, options))
        columns.report()
        reasons = {}
        for row, message in _messages(table, values):
            source = table.source(int(table.lines[row]))
            raw = msgspec.json.encode(message)
            if isinstance(result := decode(kind, raw, source), Rejection):
                reasons[row] = result.reason
            else:
                records.valid.append((result, source, raw))
        table.reject(np.isin(np.arange(len(table.lines)), list(reasons)), reasons.__getitem__)
        table.require_some()
        records.rejections += table.rejections
    return records


def _events(file: File, records: FileRecords) -> None:
    """OpenADR events are nested, so they go to the decoder as they are."""
    for number, raw in enumerate(json_objects(file), 1):
        source = Source(file=file.name, line=number)
        if not raw.strip():
            continue
        if isinstance(result := decode("activations", raw, source), Rejection):
            records.rejections.append(result)
        else:
            records.valid.append((result, source, raw))


def _messages(table: Sheet, values: FieldValues) -> Iterator[tuple[int, dict[str, Any]]]:
    for row in np.flatnonzero(table.usable).tolist():
        yield row, {name: column[row] for name, column in values.items() if column[row] is not None}


@dataclass(frozen=True)
class _Fields:
    """Reads fields as lists with None for a blank. An absent column gives no entry."""

    table: Sheet
    columns: Columns
    options: FileOptions

    def names(self, name: str, required: bool = True) -> FieldValues:
        header = self.columns.need(name) if required else self.columns.find(name)
        if header is None:
            return {}
        texts, codes = identifiers(self.table, header)
        return {name: [texts[code] or None for code in codes.tolist()]}

    def words(
        self, name: str, meaning: Callable[[str], Any], required: bool = False
    ) -> FieldValues:
        header = self.columns.need(name) if required else self.columns.find(name)
        if header is None:
            return {}
        cells, codes = self.table.distinct(header.text)
        meant = [None if t.casefold() in BLANKS else meaning(t) for t in map(text_of, cells)]
        return {name: [meant[code] for code in codes.tolist()]}

    def amounts(self, name: str, factors: dict[str | None, float]) -> FieldValues:
        header = self.columns.find(name, list(factors))
        if header is None:
            return {}
        return {name: _listed(self.numbers(header) * factors.get(header.unit, 1.0))}

    def energy(self) -> FieldValues:
        header = self.columns.need("kwh", [None, *ENERGY])
        return {"kwh": _listed(self.numbers(header) * ENERGY[header.unit or "kwh"])}

    def numbers(self, header: Header) -> Any:
        return numbers(self.table, header, self.options)

    def times(self, headers: dict[str, Header | None], series: Any = None) -> dict[str, Any]:
        found = {
            name: time_column(self.table, self.columns, name, header)
            for name, header in headers.items()
            if header is not None
        }
        clocks = TimeReader(self.table, list(found.values()), self.options, series is not None)
        return {name: clocks.seconds(column, series) for name, column in found.items()}


def _activations(fields: _Fields) -> FieldValues:
    columns = fields.columns
    values = fields.names("id") | fields.names("pool")
    values |= fields.words("direction", lambda t: _DIRECTIONS.get(t.lower(), t.lower()), True)
    times = fields.times({"start": columns.need("start"), "end": columns.find("end")})
    if "end" not in times:
        if (duration := columns.find("minutes", list(_MINUTES))) is None:
            raise columns.missing("end")
        times["end"] = times["start"] + 60 * _MINUTES[duration.unit] * fields.numbers(duration)
    for name in ("lead_minutes", "rebound_minutes", "revision"):
        values |= fields.amounts(name, _MINUTES)
    for name in ("limit_kw", "rebound_kw", "kw"):
        values |= fields.amounts(name, _KW)
    for name in ("price_per_kwh", "penalty_per_kwh"):
        values |= fields.amounts(name, _PER_KWH)
    values |= fields.amounts("dispatched", {None: 1})
    values |= fields.words("baseline", str)
    values |= fields.words("cancelled", lambda text: _TRUTHS.get(text.lower(), text))
    return values | fields.words("households", _household_list) | _written(times)


def _weather(fields: _Fields) -> FieldValues:
    values = fields.names("site", required=False)
    sites = values.get("site") or [None] * len(fields.table.lines)
    series = np.unique([site or "" for site in sites], return_inverse=True)[1]
    header = fields.columns.need("temperature_c")
    degrees = fields.numbers(header)
    if header.unit in _FAHRENHEIT:
        degrees = (degrees - 32) / 1.8
    elif header.unit in _KELVIN:
        degrees = degrees - 273.15
    elif header.unit is None and np.mean(np.append(degrees[fields.table.usable], 0) > 45) > 0.05:
        cause = f"{header.text!r} is too warm for Celsius: put its unit, such as (F), in the header"
        raise fields.table.error(cause)
    elif header.unit is None:
        fields.options.note(f"{fields.table.name}: {header.text!r} is taken to be in Celsius")
    values["temperature_c"] = _listed(degrees)
    values |= fields.amounts("irradiance_wm2", {None: 1.0, "wm2": 1.0})
    return values | _written(fields.times({"time": fields.columns.need("time")}, series))


def _members(fields: _Fields) -> FieldValues:
    values = fields.names("pool") | fields.names("household")
    return values | _written(
        fields.times({end: fields.columns.find(end) for end in ("from", "until")})
    )


def _charges(fields: _Fields) -> FieldValues:
    values = fields.names("household") | fields.names("pool", required=False) | fields.energy()
    return values | _written(
        fields.times({end: fields.columns.need(end) for end in ("plug_in", "plug_out")})
    )


def _device_readings(fields: _Fields) -> FieldValues:
    values = fields.names("device") | fields.names("pool", required=False) | fields.energy()
    series = np.unique([name or "" for name in values["device"]], return_inverse=True)[1]
    times = fields.times({"start": fields.columns.need("start")}, series)
    for name in ("indoor_c", "outdoor_c"):
        values |= fields.amounts(name, {None: 1.0, "c": 1.0})
    order = np.lexsort((times["start"], series))
    gaps = np.diff(times["start"][order])[np.diff(series[order]) == 0] / 60
    step = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
    inferred = {"minutes": _listed(np.full(len(series), step))}
    return values | (fields.amounts("minutes", _MINUTES) or inferred) | _written(times)


def _prices(fields: _Fields) -> FieldValues:
    values: FieldValues = {}
    for name in ("spot_per_mwh", "regulating_per_mwh", "imbalance_mwh"):
        values |= fields.amounts(name, {None: 1.0, "mwh": 1.0})
    if "spot_per_mwh" not in values:
        raise fields.columns.missing("spot_per_mwh")
    series = np.zeros(len(fields.table.lines), int)
    return values | _written(fields.times({"start": fields.columns.need("start")}, series))


_READERS = {
    "activations": _activations,
    "weather": _weather,
    "memberships": _members,
    "charges": _charges,
    "device-readings": _device_readings,
    "prices": _prices,
}


def _household_list(text: str) -> Any:
    try:
        listed = msgspec.json.decode(text, type=list[str | int])
    except ValueError:
        bare = text.strip("[]")
        parts = re.split(r"[;|,]", bare) if re.search(r"[;|,]", bare) else bare.split()
        return [plain_id(part.strip()).strip("'\"") for part in parts if part.strip()]
    return [plain_id(str(one)) for one in listed]


def _listed(values: Any) -> list[float | int | None]:
    def plain(number: float) -> float | int | None:
        if isnan(number):
            return None
        return int(number) if number.is_integer() else number

    return list(map(plain, np.round(values, 9).tolist()))


def _written(times: dict[str, Any]) -> FieldValues:
    def moment(second: float) -> datetime | None:
        return None if isnan(second) else nearest_time(second)

    return {name: list(map(moment, seconds.tolist())) for name, seconds in times.items()}
