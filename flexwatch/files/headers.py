"""What a column's header says: which field it is, and its unit."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from flexwatch.files.options import FileOptions
from flexwatch.files.sheet import UNNAMED, Sheet, twin_of, without_twin_mark
from flexwatch.files.vocabulary import folded, word_table, words_of

# kWh or kW for one of each unit.
ENERGY = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
POWER = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "watt": 1e-3, "watts": 1e-3}
# What turns a value into kWh or kW.
FACTORS = ENERGY | POWER
REACTIVE = {"kvarh", "varh", "kvah", "vah", "kvar", "kva", "var"}
VOLUMES = {"m3", "ccf"}
_OTHER_UNITS = {"c", "degc", "celsius", "f", "degf", "fahrenheit", "k", "kelvin", "wm2"}
_OTHER_UNITS |= {"h", "hours", "min", "mins", "gwh", "kwp", *REACTIVE, *VOLUMES}
_UNITS = {*FACTORS, *_OTHER_UNITS}
_FILLER = words_of("filler")
_ID_WORDS = words_of("id_words")
FIELDS = word_table("fields")
_KNOWN = {word for words in FIELDS.values() for word in words}

_IGNORED = "ignored"
_MOST_LISTED = 12

_IRRADIANCE = re.compile(r"(?i)w\s*/?\s*m\^?2")
_SPELT_OUT = re.compile(r"(?i)kilowatt[- ]?hours?|\bkw[ .\u00b7]h\b")
_SPLIT_UNIT = re.compile(r"(?i)(?<![^\W_])([km])[ _-]+(wh?)(?![^\W_])")
_JOINED_UNIT = re.compile(r"(?i)(?<![kmg])([kmg]?wh|[km]w)\b|(?-i:([kKM]Wh|[kK]VA[rR]?h)(?![a-z]))")
_CAMEL = re.compile(r"(?<=[a-z]{2})(?=[A-Z][a-z])")
_PATH = re.compile(r"(?:[A-Za-z_]\w*\.)+([A-Za-z_]\w*)")
_TOKEN = re.compile(r"[^\W_]+")
_HEADER_ZONE = re.compile(r"(?i)(?<![a-z])(?:utc|gmt)(?![a-z])(?:\s*([+-])\s*(\d\d?):?(\d\d)?)?")


@dataclass(frozen=True)
class Header:
    """`key` is its words as one. `terms` are they with `camelCase` taken apart."""

    text: str
    words: tuple[str, ...]  # without the unit
    unit: str | None
    key: str

    @classmethod
    def of(cls, text: str) -> "Header":
        tokens = _TOKEN.findall(folded(_spaced(text)))
        units = [one for one in tokens if one in _UNITS]
        # In "Phase C kWh", C is no unit.
        unit = next((one for one in units if one in FACTORS), None)
        units = [unit] if unit else units
        words = tuple(one for one in tokens if one not in units and one not in _FILLER)
        unit = units[0] if units else None
        return cls(text, words, unit, "".join(words) or unit or "")

    @property
    def terms(self) -> list[str]:
        tokens = _TOKEN.findall(folded(_CAMEL.sub(" ", _spaced(self.text))))
        return [one for one in tokens if one != self.unit and one not in _FILLER]

    @property
    def offset(self) -> float | None:
        """Seconds ahead of UTC, if it names them."""
        if (match := _HEADER_ZONE.search(self.text)) is None:
            return None
        sign, hours, minutes = match.groups("0")
        return (-60.0 if sign == "-" else 60.0) * (60 * int(hours) + int(minutes))


def _spaced(text: str) -> str:
    plain = _IRRADIANCE.sub(" wm2 ", unicodedata.normalize("NFKD", without_twin_mark(text)))
    return _JOINED_UNIT.sub(r" \1\2 ", _SPELT_OUT.sub(" kwh ", _SPLIT_UNIT.sub(r"\1\2", plain)))


class Columns:
    """Hands out a sheet's columns by field, each once. `uses` says how each was taken."""

    def __init__(self, sheet: Sheet, kind: str, options: FileOptions) -> None:
        self._sheet = sheet
        self._kind = kind
        self._options = options
        self.all = [Header.of(text) for text in sheet.columns]
        self._left = {header.text: header for header in self.all}
        self._by_text = {header.text.casefold(): header for header in reversed(self.all)}
        self._by_key: defaultdict[str, list[Header]] = defaultdict(list)
        for header in self.all:
            self._by_key[header.key].append(header)
            # A field of nested JSON goes by its last part too.
            last = Header.of(path[1]) if (path := _PATH.fullmatch(header.text)) else header
            if last is not header:
                self._by_key[last.key].append(header)
            bare = "".join(word for word in last.words if word not in _ID_WORDS)
            if bare != last.key and bare in FIELDS["household"]:
                self._by_key[bare].append(header)
        self.uses: dict[str, str] = {}

    @property
    def left(self) -> list[Header]:
        return list(self._left.values())

    def is_left(self, header: Header) -> bool:
        return header.text in self._left

    def called(self, text: str) -> Header | None:
        return self._by_text.get(text.strip().casefold())

    def mapped(self, field: str) -> Header | None:
        """The column that the user named. A bare field applies to any file with that column."""
        own = self._options.columns.get(f"{self._kind}.{field}")
        wanted = own or self._options.columns.get(field)
        if wanted and (found := self.called(wanted)):
            return found
        if own or (wanted and field == "kwh"):
            raise self._sheet.error(f"there is no column {wanted!r}; {self.listing()}")
        return None

    def named(self, field: str, units: Sequence[str | None] | None = None) -> list[Header]:
        """The columns that a field can have, the likeliest first. A date can serve several."""
        reserved = {text.strip().casefold() for text in self._options.columns.values()}
        alike = (one for word in FIELDS[field] for one in self._by_key.get(word, ()))
        found = [self.called(field), *(h for h in alike if h.text.casefold() not in reserved)]
        return [
            one
            for one in filter(None, found)
            if (field.endswith("_date") or self.is_left(one))
            and (units is None or one.unit in units)
        ]

    def find(self, field: str, units: Sequence[str | None] | None = None) -> Header | None:
        """Take the column for a field."""
        found = self.mapped(field) or next(iter(self.named(field, units)), None)
        if found and not self.mapped(field) and twin_of(found.text) in self._left:
            raise self._sheet.error(
                f"two columns are called {found.text!r}: choose with --column {field}=HEADER, "
                f"where the second is {twin_of(found.text)!r}"
            )
        return found and self.take(field, found)

    def need(self, field: str, units: Sequence[str | None] | None = None) -> Header:
        if (found := self.find(field, units)) is None:
            raise self.missing(field)
        return found

    def missing(self, field: str) -> Exception:
        fix = f"name it with --column {field}=HEADER"
        if wanted := self._options.columns.get(field):
            fix = f"none of them is {wanted!r}, which was given for it"
        return self._sheet.error(f"no column for `{field}`; {self.listing()}: {fix}")

    def take(self, use: str, header: Header) -> Header:
        self.uses[header.text] = use
        self._left.pop(header.text, None)
        return header

    def pass_over(self, header: Header, why: str) -> None:
        self.take(f"{_IGNORED}: {why}", header)

    def report(self) -> None:
        read = {text: use for text, use in self.uses.items() if not use.startswith(_IGNORED)}
        if renamed := [f"{text!r} as {use}" for text, use in read.items() if text != use]:
            self._options.note(f"{self._sheet.name}: read {_first_few(renamed)}")
        unused = [one.text for one in self.all if one.text not in read]
        if unused := [repr(text) for text in unused if not text.startswith(("__", UNNAMED))]:
            self._options.note(f"{self._sheet.name}: ignored {_first_few(unused)}")

    def listing(self) -> str:
        return f"the columns are {_first_few([repr(header.text) for header in self.all])}"


def _first_few(texts: Sequence[str]) -> str:
    more = f" and {len(texts) - _MOST_LISTED} more" if len(texts) > _MOST_LISTED else ""
    return ", ".join(texts[:_MOST_LISTED]) + more


@lru_cache(maxsize=2**14)
def is_known(text: str) -> bool:
    """Whether it could name a field."""
    header = Header.of(text[:100])
    return header.key in _KNOWN or header.unit in ENERGY
