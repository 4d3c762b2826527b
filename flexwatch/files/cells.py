"""Ids and numbers, as people and spreadsheets write them."""

import re
from contextlib import suppress
from math import nan
from unicodedata import normalize

import numpy as np
import pyarrow as pa

from flexwatch.files.headers import Header
from flexwatch.files.options import FileOptions
from flexwatch.files.sheet import Codes, Sheet, first_row, numbered, text_of
from operators.core.arrays import Floats

BLANKS = {"", "-", "--", "na", "n/a", "nan", "null", "none", "#n/a", "nat", "<na>"}
_AS_TEXT = re.compile(r'="(.*)"|\'(\d+)')
_ODD_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_ROUNDED_ID = re.compile(r"\d([.,]\d+)?[eE]\+\d\d")
_GROUPING = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_ACCOUNTANTS_MINUS = re.compile(r"^(?:\(([\d.,]+)\)|([\d.,]+)-)$")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_MARKS = ((".", ","), (",", "."))  # decimal and thousands
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}([{other}]\d{{3}})+|(?=[{decimal}]\d))([{decimal}]\d*)?([eE][+-]?\d+)?",
        re.ASCII,
    )
    for decimal, other in _MARKS
}


def identifiers(sheet: Sheet, header: Header) -> tuple[list[str], Codes]:
    """Distinct ids, as written, and which each row has."""
    values, codes = sheet.distinct(header.text)
    texts = [plain_id(text_of(value)) for value in values]
    for at, text in enumerate(texts):
        if _ROUNDED_ID.fullmatch(text):
            cause = f"the id {text} has lost digits in a spreadsheet: export that column as text"
            raise sheet.error(cause, first_row(codes, at))
    index: dict[str, int] = {}
    merged = numbered(texts, index)
    return list(index), codes if len(index) == len(texts) else merged[codes]


def plain_id(text: str) -> str:
    """Ids that look the same are the same."""
    if not text.isascii():
        text = normalize("NFC", _ODD_SPACE.sub(" ", _INVISIBLE.sub("", text))).strip()
    return unquoted(text)


def unquoted(text: str) -> str:
    """Without the marks that make a spreadsheet keep a number as text."""
    match = _AS_TEXT.fullmatch(text)
    return (match[1] or match[2] or "") if match else text


def numbers(sheet: Sheet, header: Header, options: FileOptions) -> Floats:
    """NaN where the cell is blank. Rows with anything else that is no number are rejected."""
    column = sheet.columns[header.text]
    typed = pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
    if typed or (sheet.delimiter in (",", None) and options.decimal != "comma"):
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            values = _as_floats(column)
            sheet.reject(np.isinf(values), lambda _: f"`{header.text}` is infinite")
            return values
    cells, codes = sheet.distinct(header.text)
    texts = [_plain(text_of(cell), header.unit) for cell in cells]
    decimal = _decimal(sheet, header, texts, codes, options)
    parsed = np.array([_number(text, decimal) for text in texts])
    wrong = ~np.isfinite(parsed) & np.array([text.casefold() not in BLANKS for text in texts])
    sheet.reject(
        wrong[codes], lambda row: f"`{header.text}` is not a number: {cells[codes[row]]!r}"
    )
    return np.asarray(parsed[codes])


def _as_floats(column: pa.ChunkedArray) -> Floats:
    if pa.types.is_dictionary(column.type):
        parts = [one.dictionary.cast("float64").take(one.indices) for one in column.chunks]
        column = pa.chunked_array(parts, "float64")
    return np.asarray(column.cast("float64", safe=False).to_numpy())


def _plain(text: str, unit: str | None) -> str:
    text = _GROUPING.sub("", normalize("NFKC", unquoted(text)).replace("\u2212", "-"))
    text = _ACCOUNTANTS_MINUS.sub(r"-\1\2", text)
    return text[: -len(unit)].rstrip(" °") if unit and text.casefold().endswith(unit) else text


def _decimal(
    sheet: Sheet, header: Header, texts: list[str], codes: Codes, options: FileOptions
) -> str:
    """The decimal mark of a column. `1,234` alone does not tell."""
    if options.decimal:
        return "," if options.decimal == "comma" else "."
    votes = {
        mark: sum(
            bool(_NUMBERS[mark].fullmatch(text)) and not _NUMBERS[other].fullmatch(text)
            for text in texts
        )
        for mark, other in _MARKS
    }
    open_ones = [at for at, text in enumerate(texts) if _EITHER.fullmatch(text)]
    if any(votes.values()) or not open_ones:
        mark = max(votes, key=votes.__getitem__)
    else:
        mark = texts[open_ones[0]][-4]
        # Hundreds beside it suggest thousands, and so does a mark that is foreign to the file.
        hundreds = any(re.fullmatch(r"[+-]?\d{3}", text) for text in texts)
        foreign = (mark == ",") != (sheet.delimiter == ";")
        if (hundreds and sheet.delimiter) or (
            foreign and (mark == "," or header.unit in ("w", "wh"))
        ):
            cause = f"`{header.text}` is {texts[open_ones[0]]}, with a decimal or a thousands mark"
            raise sheet.error(
                f"{cause}: set --decimal comma or point", first_row(codes, open_ones[0])
            )
    if mark == ",":
        options.note(f"{sheet.name}: {header.text!r} has decimal commas")
    return mark


def _number(text: str, decimal: str) -> float:
    for mark, other in _MARKS[:: 1 if decimal == "." else -1]:
        if _NUMBERS[mark].fullmatch(text):
            return float(text.replace(other, "").replace(mark, "."))
    return nan
