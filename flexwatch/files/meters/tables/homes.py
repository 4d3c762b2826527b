"""Tables with a column for each household."""

import re
from dataclasses import dataclass

from flexwatch.files.cells import plain_id
from flexwatch.files.headers import ENERGY, FACTORS, Header
from flexwatch.files.meters.meaning import Meaning, Words
from flexwatch.files.options import FileOptions
from flexwatch.files.sheet import Sheet, without_twin_mark

# No meter has so many channels with names that say nothing.
_MANY = 8
_WORD = re.compile(r"[^\W_]+")
_LETTERS = re.compile(r"[^\W\d_]+")
_EDGES = " _-:()[]"


@dataclass(frozen=True)
class HomeColumn:
    header: Header
    household: str
    sign: int = 1


def home_columns(
    sheet: Sheet, headers: list[Header], words: Words, options: FileOptions
) -> list[HomeColumn]:
    """Empty unless the headers of these columns of numbers are plainly households."""
    headers = [
        one
        for one in headers
        if one.key not in ("total", "sum", "unnamed0") and not one.text.startswith(("##", "__"))
    ]
    if options.name_by not in (None, "column"):
        return []
    plain = [HomeColumn(one, _without_unit(one)) for one in headers]
    # Ids that differ only in their numbers are ids, whatever word they have in common.
    if options.name_by == "column" or (
        len(plain) >= _MANY and len({_shape(one.text) for one in headers}) == 1
    ):
        return _distinct(sheet, plain)
    meanings = {one: words.of(one.text) for one in headers}
    if not all(map(_is_aside, meanings.values())) or len({_shape(one.text) for one in headers}) > 1:
        plain = [one for one in plain if not _is_aside(meanings[one.header])]
    if any(meanings[one.header].role for one in plain):
        directed = [_directed(one.header, meanings[one.header], words) for one in plain]
        several = any(
            len({one.household for one in directed if one.sign == sign}) > 1 for sign in (1, -1)
        )
        ids = all(
            one.sign and len(one.household) > 1 and _is_id(one.household, words) for one in directed
        )
        return _distinct(sheet, directed) if ids and several else []
    if len(plain) == 1 and (
        meanings[plain[0].header].tags or not re.fullmatch(r"\S*\d\S*", plain[0].household)
    ):
        return []
    nameless = len(plain) >= _MANY and not any(
        meanings[one.header].tags & {"value", "power", "part"} for one in plain
    )
    return (
        _distinct(sheet, plain)
        if nameless or all(_is_id(one.household, words) for one in plain)
        else []
    )


def _is_aside(meaning: Meaning) -> bool:
    return meaning.role == "skip" or (
        bool(meaning.tags & {"aside", "time"}) and not meaning.has_unit
    )


def _is_id(name: str, words: Words) -> bool:
    """It has a digit or is a letter, and is no "T1" or "Channel 2"."""
    tags = words.of(name).tags | words.of(" ".join(_LETTERS.findall(name))).tags
    return (len(name) == 1 or any(map(str.isdigit, name))) and not tags & {
        "tariff",
        "part",
        "register",
        "value",
    }


def _shape(text: str) -> str:
    return re.sub(r"\d+", "0", without_twin_mark(text))


def _without_unit(header: Header) -> str:
    text = without_twin_mark(header.text)
    if header.unit in FACTORS and text[-1] in ")]":
        text = text[: max(text.rfind("("), text.rfind("["))].strip()
    elif header.unit in ENERGY and text.casefold().endswith(header.unit):
        text = text[: -len(header.unit)].strip(" _")
    return plain_id(text)


def _directed(header: Header, meaning: Meaning, words: Words) -> HomeColumn:
    """As in "h1 import"."""

    def unless_known(word: re.Match[str]) -> str:
        own = words.of(word[0])
        return "" if own.role or own.has_unit or "value" in own.tags else word[0]

    signs = {"import": 1, "consumption": 1, "net": 1, "export": -1}
    name = _WORD.sub(unless_known, without_twin_mark(header.text)).strip(_EDGES)
    return HomeColumn(header, plain_id(name), signs.get(meaning.role or "", 0))


def _distinct(sheet: Sheet, homes: list[HomeColumn]) -> list[HomeColumn]:
    seen: dict[tuple[str, int], HomeColumn] = {}
    for one in homes:
        if (first := seen.setdefault((one.household, one.sign), one)) is not one:
            raise sheet.error(
                f"{first.header.text!r} and {one.header.text!r} are both of the household "
                f"{one.household!r}: pass one over with --ignore HEADER"
            )
    return homes
