"""The columns that say of each row what it measures: a direction, a tariff, a fuel or a unit."""

from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np

from flexwatch.files.headers import Columns, Header
from flexwatch.files.meters.meaning import Meaning, Words
from flexwatch.files.meters.tables.contents import ContentKind, sample
from flexwatch.files.sheet import Codes, Sheet, text_of

# No meter has more kinds of row. A column with more words holds ids or remarks.
_MOST_WORDS = 200
# A word on so few of the rows is a bad row, and not a kind of them.
RARE = 0.02


@dataclass(frozen=True)
class RowKinds:
    """A row has the label, cell and meaning at its code. With no such column, `codes` is None."""

    labels: list[str]
    cells: list[str]
    meanings: list[Meaning]
    codes: Codes | None


def row_kinds(
    sheet: Sheet, columns: Columns, kinds: dict[str, ContentKind], words: Words
) -> RowKinds:
    """It takes those columns."""
    uses = {one: "channel" for one in (columns.mapped("channel"), *columns.named("channel")) if one}
    if (unit := columns.find("unit", [None])) is not None:
        uses[unit] = "unit"
    for header in columns.left:
        if header not in uses and _describes(sheet, header, kinds.get(header.text), words):
            uses[header] = "kind of row"
    found = RowKinds([""], [""], [Meaning()], None)
    for header, use in uses.items():
        columns.take(use, header)
        found = _crossed(found, _of_column(sheet, header, use, words))
    return found


def _describes(sheet: Sheet, header: Header, kind: ContentKind | None, words: Words) -> bool:
    if kind != "text" and not (kind == "number" and _holds_codes(sheet, header, words)):
        return False
    cells = {text_of(cell) for cell in sheet.distinct(header.text)[0]} - {"", header.text}
    own = words.of(header.text).tags
    if len(cells) > _MOST_WORDS or own & {"quality", "money", "time"}:
        return False
    meanings = [words.of(cell, cell=True) for cell in cells]
    if "aside" in own:
        # A plan may be called "Solar Saver", but a meter is not called "Gas" for nothing.
        fuel = any("other" in one.tags for one in meanings)
        return all(map(_is_known, meanings)) and (fuel or len({one.role for one in meanings}) > 1)
    # A letter alone can as well be a quality or a class.
    telling = [one for cell, one in zip(cells, meanings, strict=True) if len(cell) > 1]
    said = any(one.role or one.has_unit or "electricity" in one.tags for one in telling)
    return said or all(one.tariffs for one in meanings)


def _holds_codes(sheet: Sheet, header: Header, words: Words) -> bool:
    """An OBIS code passes for a number."""
    roles = {words.of(cell).role for cell in sample(sheet, header.text)[:5]}
    return bool(roles & {"import", "export", "net"})


def _is_known(meaning: Meaning) -> bool:
    return bool(
        meaning.role or meaning.tariffs or ("electricity" in meaning.tags and not meaning.rest)
    )


def _of_column(sheet: Sheet, header: Header, use: str, words: Words) -> RowKinds:
    cells, codes = sheet.distinct(header.text)
    texts = list(map(text_of, cells))
    if len(texts) > _MOST_WORDS:
        raise sheet.error(f"{header.text!r} has too many values to give the {use} of a row")
    meanings = [words.of(text, cell=True) for text in texts]
    shares = np.bincount(codes[sheet.usable], minlength=len(texts)) / max(sheet.usable.sum(), 1)
    if use == "unit":
        known = [
            one.has_unit or one.role == "skip" or not text
            for text, one in zip(texts, meanings, strict=True)
        ]
    else:
        alone = use != "channel" and (shares > RARE).sum() == 1
        known = [
            _is_known(one) or (alone and share > RARE)
            for one, share in zip(meanings, shares, strict=True)
        ]
    unknown = ~np.array(known)
    if shares[unknown].sum() > RARE and shares[unknown].sum() * sheet.usable.sum() > 1.5:
        word = texts[int(np.argmax(shares * unknown))]
        what, fix = "direction", f"--word {word + '=import'!r}, export or skip; or"
        if use == "unit":
            what, fix = "unit", "--unit UNIT with"
        raise sheet.error(
            f"{word!r} in the column {header.text!r} is no known {what}: set {fix} "
            f"--ignore {header.text!r}"
        )
    sheet.reject(unknown[codes], lambda row: f"unknown `{header.text}`: {texts[codes[row]]!r}")
    return RowKinds([f"{text!r} in {header.text!r}" for text in texts], texts, meanings, codes)


def _crossed(one: RowKinds, other: RowKinds) -> RowKinds:
    if one.codes is None or other.codes is None:
        return other
    size = len(other.labels)
    pairs, codes = np.unique(one.codes.astype(np.int64) * size + other.codes, return_inverse=True)
    parts = [divmod(pair, size) for pair in pairs.tolist()]
    return RowKinds(
        [f"{one.labels[a]} with {other.labels[b]}" for a, b in parts],
        [one.cells[a] for a, _ in parts],
        [_both(one.meanings[a], other.meanings[b]) for a, b in parts],
        codes.astype(np.int32),
    )


def _both(*meanings: Meaning) -> Meaning:
    """A word for the grid's direction says more than one such as "usage"."""
    return reduce(or_, sorted(meanings, key=lambda one: one.role in ("import", "export", "net")))
