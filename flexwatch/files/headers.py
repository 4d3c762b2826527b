"""What a column's header says: which field it is, its unit, and its direction."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from flexwatch.files.options import FileOptions
from flexwatch.files.sheet import Sheet

# kWh or kW for one of each unit.
ENERGY = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
POWER = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "watt": 1e-3, "watts": 1e-3}
_OTHER_UNITS = {"c", "degc", "celsius", "f", "degf", "fahrenheit", "k", "kelvin", "wm2"}
_OTHER_UNITS |= {"h", "hours", "min", "mins", "kvarh", "varh", "kvah", "kvar", "kva", "m3", "gwh"}
_FILLER = {"utc", "gmt", "local", "in", "deg", "degrees", "hh"}

_IMPORT = {"import", "imported", "consumption", "consumed", "usage", "afname", "bezug", "verbruik"}
_EXPORT = {"export", "exported", "injection", "injectie", "einspeisung", "feedin", "teruglevering"}

_MOMENT = "timestamp datetime time tstp ts zeitstempel horodate zeit uhrzeit tijdstip tijd heure"
_DATE = "date day datum dato fecha"
# For each field, the words that can name it, the likeliest first.
_WORDS = {
    "household": "household householdid ean eancode mpan nmi lclid cups prm zahlpunkt "
    "meteringpoint meteringpointid servicepoint meterid meter meternumber meterno home homeid "
    "house houseid customer customerid account accountid accountnumber haushalt zahler siteid "
    "site id",
    "start": "start starttime startdatetime intervalstart periodstart starts startsat from begin "
    f"beginn von vantijdstip fromtime {_MOMENT} readingtime startdate {_DATE}",
    "start_date": f"startdate fromdate vandatum {_DATE} readingdate",
    "end": "end endtime enddatetime intervalend periodend intervalending ends endsat to until stop "
    "ende bis tottijdstip totime enddate",
    "end_date": f"enddate todate totdatum {_DATE} startdate",
    "kwh": "kwh energy consumption usage volume value net reading meterreading quantity verbrauch "
    "verbruik wert valeur cumulative index register power load demand",
    "unit": "unit units uom eenheid einheit unite",
    "channel": "channel register direction flow flowdirection type",
    "minutes": "minutes duration durationminutes intervalminutes intervallength",
    "quality": "quality qualityflag validatiestatus estimated status",
    "revision": "revision rev version",
    "pool": "pool poolid poolname portfolio group",
    "from": "from since validfrom joined start startdate fromdate",
    "until": "until to validto validuntil left end enddate todate",
    "time": f"time {_MOMENT} start validtime observedat {_DATE}",
    "time_date": _DATE,
    "plug_in_date": _DATE,
    "plug_out_date": _DATE,
    "temperature_c": "temperature temp airtemperature airtemp outdoortemperature "
    "outsidetemperature temperature2m temperatur temperatuur t",
    "irradiance_wm2": "irradiance ghi solarradiation shortwaveradiation globalradiation radiation",
    "site": "site station location",
    "id": "id activation activationid event eventid name",
    "direction": "direction type",
    "kw": "kw requested request promised power target",
    "limit_kw": "limit capacitylimit",
    "lead_minutes": "leadminutes lead leadtime",
    "rebound_minutes": "reboundminutes rebound reboundtime",
    "rebound_kw": "reboundlimit maxrebound rebound",
    "households": "households",
    "price_per_kwh": "priceper",
    "penalty_per_kwh": "penaltyper",
    "baseline": "baselinemethod",
    "device": "device deviceid appliance",
    "indoor_c": "indoor indoortemperature",
    "outdoor_c": "outdoor outdoortemperature",
    "plug_in": "plugin arrival start",
    "plug_out": "plugout departure end",
    "spot_per_mwh": "spotper spotpriceeur spotprice spot price",
    "regulating_per_mwh": "regulatingper imbalancepriceeur imbalanceprice regulatingprice",
    "imbalance_mwh": "imbalance balancingdemand",
    "cancelled": "cancelled canceled",
}
FIELDS = {field: words.split() for field, words in _WORDS.items()}
_KNOWN = {word for words in FIELDS.values() for word in words}


@dataclass(frozen=True)
class Header:
    text: str
    words: tuple[str, ...]  # without the unit
    unit: str | None

    @classmethod
    def of(cls, text: str) -> "Header":
        spaced = re.sub(r"(?i)w\s*/?\s*m\^?2", " wm2 ", unicodedata.normalize("NFKD", text))
        spaced = re.sub(r"(?i)(?<![kmg])([kmg]?wh|[km]w)\b", r" \1", spaced)
        plain = "".join(letter for letter in spaced if not unicodedata.combining(letter))
        tokens = re.findall(r"[^\W_]+", plain.casefold())
        units = [one for one in tokens if one in ENERGY or one in POWER or one in _OTHER_UNITS]
        words = tuple(one for one in tokens if one not in units and one not in _FILLER)
        return cls(text, words, units[0] if units else None)

    @property
    def key(self) -> str:
        return "".join(self.words) or self.unit or ""

    @property
    def sign(self) -> int:
        """1 for import, -1 for export, and 0 if it does not say."""
        words = {*self.words, self.key}
        return bool(words & _IMPORT) - bool(words & _EXPORT)

    @property
    def utc(self) -> bool:
        return bool(re.search(r"(?i)(?<![a-z])(utc|gmt)(?![a-z]|\s*[+-]\s*\d)", self.text))


class Columns:
    """Hands out a sheet's columns by field, each once."""

    def __init__(self, sheet: Sheet, kind: str, options: FileOptions) -> None:
        self._sheet = sheet
        self._kind = kind
        self._options = options
        self.left = [Header.of(text) for text in sheet.columns]
        self._all = list(self.left)
        self._taken: dict[str, Header] = {}

    def mapped(self, field: str) -> Header | None:
        """The column that the user named. A bare field applies to any file with that column."""
        own = self._options.columns.get(f"{self._kind}.{field}")
        wanted = own or self._options.columns.get(field)
        for header in self._all if wanted else ():
            if header.text.casefold() == (wanted or "").strip().casefold():
                return header
        if own or (wanted and field == "kwh"):
            raise self._sheet.error(f"there is no column {wanted!r}; {self._listing()}")
        return None

    def find(self, field: str, units: Sequence[str | None] | None = None) -> Header | None:
        """Take the column for a field. A date column can serve several fields."""
        among = self._all if field.endswith("_date") else self.left
        reserved = {text.strip().casefold() for text in self._options.columns.values()}
        fitting = [h for h in among if units is None or h.unit in units]
        exact = (h for h in fitting if h.text.casefold() == field)
        free = [h for h in fitting if h.text.casefold() not in reserved]
        alike = (h for word in FIELDS[field] for h in free if h.key == word)
        found = self.mapped(field) or next(exact, None) or next(alike, None)
        return found and self.take(field, found)

    def need(self, field: str, units: Sequence[str | None] | None = None) -> Header:
        if (found := self.find(field, units)) is None:
            raise self.missing(field)
        return found

    def missing(self, field: str) -> Exception:
        fix = f"name it with --column {field}=HEADER"
        return self._sheet.error(f"no column for `{field}`; {self._listing()}: {fix}")

    def take(self, field: str, header: Header) -> Header:
        self._taken[field] = header
        self.left = [other for other in self.left if other is not header]
        return header

    def report(self) -> None:
        renamed = [f"{h.text!r} as {f}" for f, h in self._taken.items() if h.text != f]
        if renamed:
            self._options.note(f"{self._sheet.name}: read {', '.join(renamed)}")
        if unused := [one.text for one in self.left if not one.text.startswith("__")]:
            ignored = ", ".join(map(repr, unused[:10]))
            self._options.note(f"{self._sheet.name}: ignored {ignored}")

    def _listing(self) -> str:
        return "the columns are " + ", ".join(repr(header.text) for header in self._all[:20])


def header_row(rows: Sequence[Sequence[str]], options: FileOptions) -> tuple[int, int]:
    """How many known names the likeliest header holds, and its position among the first rows."""
    mapped = {text.strip().casefold() for text in options.columns.values()}

    def known(cell: str) -> bool:
        header = Header.of(cell[:100])
        return header.key in _KNOWN or cell.strip().casefold() in mapped or header.unit in ENERGY

    def score(row: Sequence[str]) -> tuple[int, int]:
        filled = sum(bool(cell.strip()) for cell in row)
        return (sum(map(known, row[:50])) if filled > 1 else 0), filled

    scores = [score(row) for row in rows[:60]] or [(0, 0)]
    # A title such as "Meter;123" has a known word too, but is narrower than the table below it.
    widest = max(filled for _, filled in scores)
    at = max(range(len(scores)), key=lambda n: (scores[n][0] * min(scores[n][1], widest, 3), -n))
    if not scores[at][0]:
        at = next(n for n, (_, filled) in enumerate(scores) if filled == widest)
    return scores[at][0], at
