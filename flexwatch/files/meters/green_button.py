"""Green Button XML: an Atom feed of the NAESB ESPI resources, tied together by links."""

import re
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

import numpy as np

from flexwatch.files.meters.parts import Part
from flexwatch.files.meters.rows import Rows, main_channel
from flexwatch.files.options import FileOptions
from flexwatch.files.unpacking import File
from schemas.settings import UnusableError

_WATT_HOURS, _WATTS = "72", "38"
_SIGNS = {"1": 1, "4": 1, "19": -1}  # flow directions: forward, net, reverse
_NET, _DELTA = "4", "4"
_ELECTRICITY = {"0", "1", "2"}
# Qualities of a reading: edited, estimated, interpolated, derived or projected.
_ESTIMATED = {"7", "8", "9", "11", "12"}


class _Value(NamedTuple):
    """All but the first two are columns of `Rows`."""

    household: str
    net: bool
    sign: int
    seconds: float
    minutes: int
    value: float
    power: bool
    measured: bool


def is_xml(file: File) -> bool:
    return file.data[:200].lstrip().startswith(b"<")


def green_button_part(file: File, options: FileOptions) -> Part:
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import fromstring

    try:
        root = fromstring(file.data.decode().lstrip())
        values = _values(root)
    except (ParseError, DefusedXmlException, ValueError) as error:
        raise UnusableError(f"{file.name}: not valid Green Button XML: {error}") from None
    if root.find(".//{*}entry") is None:
        kind = root.tag.rpartition("}")[2]
        raise UnusableError(f"{file.name}: of XML only Green Button is read, and this is <{kind}>")
    if not values:
        raise UnusableError(
            f"{file.name}: this Green Button feed has no intervals of electricity in Wh or W"
        )
    options.note(f"{file.name}: Green Button, forward less reverse flow")
    columns = dict(zip(_Value._fields, map(np.array, zip(*values, strict=True)), strict=True))
    households, code = np.unique(columns.pop("household"), return_inverse=True)
    del columns["net"]
    channel = np.where(columns["sign"] < 0, main_channel(-1), main_channel(1))
    rows = Rows.of(file.name, households.tolist(), code=code, line=0, channel=channel, **columns)
    return Part(file.name, rows)


def _values(feed: Element) -> list[_Value]:
    entries = feed.findall(".//{*}entry")
    types = {_own(entry): kind for entry, kind in _holding(entries, "ReadingType")}
    values = []
    for entry, _ in _holding(entries, "IntervalBlock"):
        meter_reading = _parent(entry, entries, "MeterReading")
        related = _links(meter_reading, "related") if meter_reading is not None else []
        linked = [types[link] for link in related if link in types] or list(types.values())
        if len(linked) != 1:
            raise ValueError("an IntervalBlock is not linked to one ReadingType")
        kind = {child.tag.rpartition("}")[2]: (child.text or "").strip() for child in linked[0]}
        flow = kind.get("flowDirection", "1")
        electric = kind.get("commodity", "1") in _ELECTRICITY
        delta = kind.get("accumulationBehaviour", _DELTA) in (_DELTA, "0", "12")
        if not (electric and delta and flow in _SIGNS and kind.get("uom") in (_WATT_HOURS, _WATTS)):
            continue
        point = meter_reading is not None and _parent(meter_reading, entries, "UsagePoint")
        household = _household(point if isinstance(point, Element) else entry)
        factor = 10.0 ** (int(kind.get("powerOfTenMultiplier", "0")) - 3)
        for reading in entry.iterfind(".//{*}IntervalReading"):
            start, duration, value = (
                float(reading.findtext(f".//{{*}}{tag}") or "")
                for tag in ("start", "duration", "value")
            )
            qualities = {(one.text or "").strip() for one in reading.iterfind(".//{*}quality")}
            values.append(
                _Value(
                    household,
                    net=flow == _NET,
                    sign=_SIGNS[flow],
                    seconds=start,
                    minutes=int(duration) // 60,
                    value=value * factor,
                    power=kind["uom"] == _WATTS,
                    measured=not qualities & _ESTIMATED,
                )
            )
    return _without_repeats(values)


def _without_repeats(values: list[_Value]) -> list[_Value]:
    """A usage point may give the same flow again as net, as power or by the day: keep the best."""

    def rank(value: _Value) -> tuple[bool, int, bool]:
        return value.power, value.minutes if value.minutes > 60 else 0, value.net

    best: dict[str, tuple[bool, int, bool]] = {}
    for value in values:
        best[value.household] = min(best.get(value.household, rank(value)), rank(value))
    return [value for value in values if rank(value) == best[value.household]]


def _holding(entries: list[Element], tag: str) -> list[tuple[Element, Element]]:
    found = ((entry, entry.find(f"{{*}}content/{{*}}{tag}")) for entry in entries)
    return [(entry, resource) for entry, resource in found if resource is not None]


def _links(entry: Element, relation: str) -> list[str]:
    links = entry.iterfind("{*}link")
    return [link.get("href", "").rstrip("/") for link in links if link.get("rel") == relation]


def _own(entry: Element) -> str:
    return next(iter(_links(entry, "self")), "")


def _parent(entry: Element, entries: list[Element], tag: str) -> Element | None:
    candidates = [one for one, _ in _holding(entries, tag)]
    for one in candidates:
        if {*_links(entry, "up")} & {*_links(one, "related")} or _own(entry).startswith(
            _own(one) + "/"
        ):
            return one
    return candidates[0] if len(candidates) == 1 else None


def _household(entry: Element) -> str:
    """A usage point's number is unique only within its customer."""
    return "-".join(re.findall(r"(?:Customer|Subscription|UsagePoint)/([^/]+)", _own(entry))) or "1"
