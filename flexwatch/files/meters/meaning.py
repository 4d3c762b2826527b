"""What a header, a cell or a file's name says of a meter's values."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fnmatch import translate
from functools import lru_cache
from typing import Literal, get_args

from flexwatch.files.cells import BLANKS
from flexwatch.files.headers import FACTORS, REACTIVE, VOLUMES, Header
from flexwatch.files.options import WordMeaning
from flexwatch.files.vocabulary import folded, patterns_of, word_table, words_of

Role = Literal["import", "export", "net", "consumption", "production", "skip"]
Quality = Literal["measured", "estimated", "missing"]

_MEANINGS = word_table("meanings")
_TAGS: dict[str, set[str]] = {}
for _tag, _words in _MEANINGS.items():
    for _word in _words:
        _TAGS.setdefault(_word, set()).add(_tag)
_STEMS = [
    (tag, re.compile("|".join(stems)))
    for tag, words in _MEANINGS.items()
    if (stems := [translate(word) for word in words if "*" in word])
]
_CELLS = {word: tag for tag, words in word_table("cells").items() for word in words}
_PATTERNS = patterns_of("patterns")
_CELL_PATTERNS = patterns_of("cell_patterns")
_QUALITY = word_table("quality")
_QUALITY_FILLER = words_of("quality_filler")
_CURRENCY_SIGN = re.compile(r"[$€£¢]|/\s*[km]?wh")
_OBIS = re.compile(r"(?:\d-\d+:)?\d+\.(\d+)\.(\d+)")
_LONGEST_PHRASE = 3
_AT_GRID: tuple[Role, ...] = ("export", "import", "net")
_AT_HOME: tuple[Role, ...] = ("consumption", "production")
_DIRECTIONS: set[str] = {*_AT_GRID, *_AT_HOME}
_QUALITIES: tuple[Quality, ...] = get_args(Quality)
# Why values with one of these tags are no part of the load.
SKIPPED = {
    "skip": "--word says so",
    "money": "it is money",
    "other": "it is not electricity",
    "reactive": "it is not active energy",
    "internal": "it does not pass the meter",
}


@dataclass(frozen=True)
class Meaning:
    """`tags` are sections of words.toml, or `declared` by the user. `rest` are the unknown words.

    `tariffs` are the words that tell it from a channel which it adds up with.
    """

    tags: frozenset[str] = frozenset()
    rest: tuple[str, ...] = ()
    tariffs: tuple[str, ...] = ()
    unit: str | None = None

    def __or__(self, other: "Meaning") -> "Meaning":
        """Where both give a direction or a unit, that of `other` counts."""
        own = self.tags - _DIRECTIONS if other.tags & _DIRECTIONS else self.tags
        return Meaning(
            own | other.tags,
            self.rest + other.rest,
            self.tariffs + other.tariffs,
            other.unit or self.unit,
        )

    @property
    def role(self) -> Role | None:
        """None if it does not say, or says both."""
        tags = self.tags
        if tags & SKIPPED.keys():
            return "skip"
        if {"import", "export"} <= tags:
            return None
        for role in _AT_GRID:
            if role in tags:
                return role
        at_home = [role for role in _AT_HOME if role in tags]
        return at_home[0] if len(at_home) == 1 else None

    @property
    def why_skipped(self) -> str:
        return next(why for tag, why in SKIPPED.items() if tag in self.tags)

    @property
    def has_unit(self) -> bool:
        return self.unit in FACTORS


class Words:
    """The vocabulary, with what the user has declared ahead of it."""

    def __init__(self, declared: Mapping[str, WordMeaning]) -> None:
        self._whole = {folded(text).strip(): meaning for text, meaning in declared.items()}
        self._phrases = {Header.of(text).key: meaning for text, meaning in declared.items()}

    def of(self, text: str, cell: bool = False) -> Meaning:
        plain = folded(text).strip()
        header = Header.of(text)
        unit = header.unit if header.unit in FACTORS else None
        declared = self._whole.get(plain)
        if declared in ("import", "export", "net", "skip"):
            return Meaning(frozenset({declared, "declared"}), (), (plain,), unit)
        if declared == "nothing":
            return Meaning(frozenset({"aside"}), unit=unit)
        tags = _tags_of_whole(plain, header, cell)
        rest: list[str] = []
        tariffs: list[str] = []
        terms = header.terms
        if tags and (code := _OBIS.search(plain)):
            terms = Header.of(_OBIS.sub(" ", text)).terms
            tariffs += [code[2]] if int(code[2]) else []
        for phrase, own in self._parts(terms):
            tags |= own
            if "tariff" in own or "declared" in own:
                tariffs.append(phrase)
            elif not own:
                rest.append(phrase)
        # As in the name of a company that sells both.
        if "electricity" in tags:
            tags.discard("other")
        if "declared" in tags:
            said = {self._phrases[one] for one in tariffs if one in self._phrases}
            tags = tags - _DIRECTIONS - SKIPPED.keys() | said
        return Meaning(frozenset(tags), tuple(rest), tuple(tariffs), unit)

    def quality(self, text: str, yes_or_no: bool) -> Quality | None:
        """`yes_or_no` if the column is called "estimated"."""
        declared = self._whole.get(folded(text).strip())
        if found := next((one for one in _QUALITIES if one == declared), None):
            return found
        key = _quality_key(text)
        if text.casefold() in BLANKS or (yes_or_no and key in _QUALITY["no"]):
            return "measured"
        if yes_or_no and key in _QUALITY["yes"]:
            return "estimated"
        return next((one for one in _QUALITIES if key in _QUALITY[one]), None)

    def _parts(self, terms: list[str]) -> Iterator[tuple[str, set[str]]]:
        """Phrases, the longest first, with their tags."""
        at = 0
        while at < len(terms):
            size = min(_LONGEST_PHRASE, len(terms) - at)
            while size > 1 and not self._knows("".join(terms[at : at + size])):
                size -= 1
            phrase = "".join(terms[at : at + size])
            at += size
            if (declared := self._phrases.get(phrase)) in ("import", "export", "net", "skip"):
                yield phrase, {"declared"}
            else:
                yield phrase, {"value"} if declared == "nothing" else set(_tags_of(phrase))

    def _knows(self, phrase: str) -> bool:
        return phrase in self._phrases or phrase in _TAGS


def is_unused(text: str) -> bool:
    return _quality_key(text) in _QUALITY["unused"]


def _quality_key(text: str) -> str:
    return "".join(
        one for one in re.findall(r"[^\W_]+", folded(text)) if one not in _QUALITY_FILLER
    )


def _tags_of_whole(plain: str, header: Header, cell: bool) -> set[str]:
    if cell and plain in _CELLS:
        return {_CELLS[plain]}
    if header.unit in REACTIVE or header.unit in VOLUMES:
        return {"reactive" if header.unit in REACTIVE else "other"}
    if _CURRENCY_SIGN.search(plain):
        return {"money"}
    patterns = [*_PATTERNS, *(_CELL_PATTERNS if cell else ())]
    return next(({tag} for tag, pattern in patterns if pattern.search(plain)), set())


@lru_cache(maxsize=4096)
def _tags_of(phrase: str) -> frozenset[str]:
    if phrase in _TAGS:
        return frozenset(_TAGS[phrase])
    return frozenset(next(([tag] for tag, stems in _STEMS if stems.match(phrase)), ()))
