"""Parse the JSON of many readings straight into columns.

`decoding` says what is valid. This takes only the messages on which Arrow's parser is sure to agree
with it, and leaves it the rest.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import compress

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow.json import ParseOptions, ReadOptions, read_json

from operators.core.arrays import Bools, Ints
from operators.intake.columns import ReadingColumns
from operators.intake.decoding import without_schema_id
from operators.intake.ids import Ids
from schemas import limits
from schemas.units import DAY_MINUTES

# An error in one message fails all that are parsed with it. Fewer would mean more calls.
_AT_ONCE = 4000
_NEEDED = [("household", pa.string()), ("start", pa.string()), ("kwh", pa.float64())]
_OPTIONAL = [("minutes", pa.int64()), ("quality", pa.string()), ("revision", pa.int64())]
_SCHEMA = pa.schema(_NEEDED + _OPTIONAL)
# Most feeds send the needed fields alone, and to look for no others saves a quarter of the time.
_FORMS = (
    ParseOptions(explicit_schema=pa.schema(_NEEDED), unexpected_field_behavior="error"),
    ParseOptions(explicit_schema=_SCHEMA, unexpected_field_behavior="ignore"),
)
# What is no JSON: numbers that are none, which Arrow lets pass; and half a surrogate pair or a zero
# byte. Each pattern is looked for only if its byte occurs, which is faster to tell.
_NOT_JSON = {
    b"N": re.compile(rb"NaN"),
    b"I": re.compile(rb"Inf(?:inity)?\s*[,\]}]"),
    b"\\": re.compile(rb"\\u[dD]"),
    b"\0": re.compile(rb"\0"),
}
_NOT_ASCII = re.compile(rb"[\x80-\xff]+")
_WHITESPACE = b" \t\r\n"


def parse_readings(raws: Sequence[bytes]) -> ReadingColumns:
    """Those that are plainly valid. Their `places` are indices into `raws`."""
    parts = [
        (indices + at, table)
        for at in range(0, len(raws), _AT_ONCE)
        for indices, table in _parsed(raws[at : at + _AT_ONCE])
    ]
    if not parts:
        return ReadingColumns.of([], [])
    indices, tables = zip(*parts, strict=True)
    return _valid(pa.concat_tables(tables, promote_options="default"), np.concatenate(indices))


def _parsed(raws: Sequence[bytes]) -> Iterator[tuple[Ints, pa.Table]]:
    """The indices of the messages that can be parsed together, and a row for each; or nothing."""
    sizes = _sizes(raws)
    small = sizes <= limits.MAX_MESSAGE_BYTES
    text = _lines(raws)
    if not (objects := _in_braces(text, sizes)).all():
        raws = list(raws)
        for at in np.flatnonzero(small & ~objects).tolist():
            raws[at] = without_schema_id(raws[at]).strip(_WHITESPACE)
        text, sizes = _lines(raws), _sizes(raws)
        objects = _in_braces(text, sizes)
    plain = small & objects & ~_doubtful(text, sizes)
    if not plain.all():
        text = _lines(list(compress(raws, plain.tolist())))
    for form in _FORMS if plain.any() else ():
        with suppress(pa.ArrowInvalid):
            whole = ReadOptions(use_threads=False, block_size=len(text))
            table = read_json(pa.BufferReader(text), whole, form)
            # No JSON value spans `}`, a new line and `{`. So each message made at least one row.
            if len(table) == plain.sum():
                yield np.flatnonzero(plain), table
            return


def _sizes(raws: Sequence[bytes]) -> Ints:
    return np.fromiter(map(len, raws), np.int64, len(raws))


def _lines(raws: Sequence[bytes]) -> bytes:
    return b"\n".join([*raws, b""])


def _in_braces(text: bytes, sizes: Ints) -> Bools:
    characters = np.frombuffer(text, np.uint8)
    ends = np.cumsum(sizes + 1) - 1
    return np.asarray((characters[ends - sizes] == ord("{")) & (characters[ends - 1] == ord("}")))


def _doubtful(text: bytes, sizes: Ints) -> Bools:
    """The messages that may nest too deep, or hold what is no JSON."""
    patterns = [pattern for byte, pattern in _NOT_JSON.items() if byte in text]
    if not text.isascii():
        try:
            text.decode()
        except UnicodeDecodeError:
            patterns.append(_NOT_ASCII)
    stops = np.cumsum(sizes + 1)

    def counts(positions: Ints | list[int]) -> Ints:
        return np.bincount(stops.searchsorted(positions, side="right"), minlength=len(sizes))

    doubtful = counts([found.start() for one in patterns for found in one.finditer(text)]) > 0
    characters = np.frombuffer(text, np.uint8)
    opens = characters == ord("{")
    if b"[" in text:
        opens |= characters == ord("[")
    opens[stops - sizes - 1] = False
    if opens.any():
        doubtful |= counts(np.flatnonzero(opens)) >= limits.MAX_NESTING
    return np.asarray(doubtful)


def _valid(table: pa.Table, indices: Ints) -> ReadingColumns:
    """The rows that keep the limits of `Reading`."""
    households, codes = _runs(table["household"])
    lengths = pc.utf8_length(households).to_numpy()
    times, of_time = _runs(table["start"])
    starts = times.dictionary_encode()
    seconds = np.array(list(map(_seconds, starts.dictionary.to_pylist())))[starts.indices][of_time]
    kwh = table["kwh"].to_numpy()
    valid = ((lengths > 0) & (lengths <= limits.MAX_ID_LENGTH))[codes]
    valid &= ~np.isnan(seconds) & (np.abs(kwh) <= limits.MAX_KWH)
    minutes = revision = np.zeros(len(table), np.int64)
    measured = np.ones(len(table), np.bool_)
    if table.schema == _SCHEMA:
        minutes, revision = (
            table[name].fill_null(0).to_numpy() for name in ("minutes", "revision")
        )
        quality = table["quality"].fill_null("measured")
        measured = pc.equal(quality, "measured").to_numpy()
        valid &= measured | pc.equal(quality, "estimated").to_numpy()
        valid &= (table["minutes"].is_null().to_numpy() | (minutes > 0)) & (minutes <= DAY_MINUTES)
        valid &= (revision >= 0) & (revision <= limits.MAX_REVISION)
    ids = Ids.of(households)
    columns = ReadingColumns(ids, codes, seconds, kwh, minutes, revision, measured, indices)
    return columns if valid.all() else columns[np.flatnonzero(valid)]


def _runs(texts: pa.ChunkedArray) -> tuple[pa.StringArray, Ints]:
    """The text of each run of equal ones, and the run of each row. Null is the empty text."""
    runs = pc.run_end_encode(texts.combine_chunks())
    lengths = np.diff(runs.run_ends, prepend=0)
    return runs.values.fill_null(""), np.arange(len(lengths)).repeat(lengths)


# A backfill repeats the same few weeks of times for each household.
@lru_cache(maxsize=2**13)
def _seconds(text: str) -> float:
    try:
        return float(msgspec.convert(text, limits.Time).timestamp())
    except (ValueError, OverflowError):
        return np.nan
