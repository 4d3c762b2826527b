"""The columns that give a reading's length, its revision and its quality."""

import re
from math import isnan, nan

import numpy as np

from flexwatch.files.cells import BLANKS, numbers
from flexwatch.files.headers import Columns, Header
from flexwatch.files.meters.meaning import Words, is_unused
from flexwatch.files.meters.rows import Array
from flexwatch.files.meters.tables.contents import ContentKind
from flexwatch.files.meters.tables.kinds import RARE
from flexwatch.files.options import FileOptions
from flexwatch.files.sheet import Sheet, text_of
from flexwatch.files.stamps import clock_seconds
from flexwatch.files.vocabulary import folded, word_table
from schemas import limits
from schemas.units import DAY_MINUTES

_LENGTHS = {word: int(minutes) for minutes, own in word_table("lengths").items() for word in own}
_ISO_DURATION = re.compile(r"p(?:0y)?(?:0m)?(?:(\d+)d)?(?:t(?:(\d+)h)?(?:(\d+)m)?(?:(\d+)s)?)?")
_COUNTED = re.compile(r"(\d+(?:\.0*)?)\s*(?:([hms])[a-z]*)?")
_MINUTES = {"h": 60.0, "m": 1.0, "s": 1 / 60}
# A length with no unit is in seconds if it is one of these, which in minutes no meter has.
_SECONDS = (300, 600, 900, 1200, 1800, 3600)
_MOST_QUALITIES = 50


def stated_minutes(sheet: Sheet, columns: Columns) -> Array | None:
    """Zero where the cell is blank."""
    if (header := columns.find("minutes", [None, "min", "mins", "h", "hours"])) is None:
        return None
    cells, codes = sheet.distinct(header.text)
    minutes = np.array([_minutes(folded(text_of(cell)), header) for cell in cells])
    wrong = ~((minutes % 1 == 0) & (minutes <= DAY_MINUTES))
    reason = f"`{header.text}` must be a length of whole minutes, up to {DAY_MINUTES}"
    sheet.reject(wrong[codes], lambda row: f"{reason}, not {cells[codes[row]]!r}")
    return np.asarray(np.where(wrong, 0, minutes).astype(np.int32)[codes])


def revisions(sheet: Sheet, columns: Columns, options: FileOptions) -> Array | None:
    if (header := columns.find("revision", [None])) is None:
        return None
    value = np.nan_to_num(numbers(sheet, header, options), posinf=0, neginf=0)
    wrong = (value % 1 != 0) | (value < 0) | (value > limits.MAX_REVISION)
    reason = f"`{header.text}` must be a whole number from 0 to {limits.MAX_REVISION}"
    sheet.reject(wrong, lambda _: reason)
    return np.asarray(np.where(wrong, 0, value).astype(np.int32))


def quality_columns(
    sheet: Sheet, columns: Columns, kinds: dict[str, ContentKind], words: Words
) -> list[Header]:
    """Those that are named so, or hold nothing but words of quality. It takes them."""
    if mapped := columns.mapped("quality"):
        return [columns.take("quality", mapped)]
    found = [one for one in columns.left if one.text in kinds]
    found = [one for one in found if _is_quality(sheet, one, kinds[one.text], words)]
    return [columns.take("quality", header) for header in found]


def _is_quality(sheet: Sheet, header: Header, kind: ContentKind, words: Words) -> bool:
    tags = words.of(header.text).tags
    if "money" in tags:
        return False
    if "quality" in tags and (kind != "number" or len(header.words) == 1):
        return True
    if kind != "text" or "aside" in tags:
        return False
    texts = set(map(text_of, sheet.distinct(header.text)[0])) - {"", header.text}
    # A letter alone can as well be a class.
    spelt_out = len(texts) <= _MOST_QUALITIES and any(len(text) > 2 for text in texts)
    return spelt_out and all(words.quality(text, False) for text in texts)


class Qualities:
    """Of one column. Where a value is `missing`, it does not count whatever it is."""

    def __init__(self, sheet: Sheet, header: Header, words: Words) -> None:
        cells, codes = sheet.distinct(header.text)
        texts = list(map(text_of, cells))
        meant = np.array(
            [words.quality(text, header.key.startswith("estimat")) or "" for text in texts]
        )
        counts = np.bincount(codes[sheet.usable], minlength=len(texts)) * (meant == "")
        if counts.sum() > max(RARE * sheet.usable.sum(), 1):
            word = texts[int(counts.argmax())]
            raise sheet.error(
                f"{word!r} in the column {header.text!r} is no known quality: set --word "
                f"{word + '=measured'!r}, estimated or missing; or --ignore {header.text!r}"
            )
        sheet.reject(
            (meant == "")[codes], lambda row: f"unknown `{header.text}`: {texts[codes[row]]!r}"
        )
        self.measured: Array = (meant == "measured")[codes]
        self.missing: Array = (meant == "missing")[codes]
        self.unused: Array = np.array(list(map(is_unused, texts)))[codes]


def _minutes(text: str, header: Header) -> float:
    if text in BLANKS:
        return 0
    if iso := _ISO_DURATION.fullmatch(text):
        return sum(
            int(part or 0) * size
            for part, size in zip(iso.groups(), (DAY_MINUTES, 60, 1, 1 / 60), strict=True)
        )
    if not isnan(seconds := clock_seconds(text)):
        return seconds / 60
    if (counted := _COUNTED.fullmatch(text)) is None:
        return _LENGTHS.get("".join(re.findall(r"\w+", text)), nan)
    number, unit = float(counted[1]), counted[2] or (header.unit or "")[:1]
    if not unit and number in _SECONDS and "min" not in header.key:
        unit = "s"
    return round(number * _MINUTES.get(unit, 1.0), 6)
