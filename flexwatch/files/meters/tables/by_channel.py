"""The values of a table that has a column, or rows of its own, for each channel."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from zlib import crc32

import numpy as np

from flexwatch.files.cells import numbers
from flexwatch.files.headers import FACTORS, FIELDS, POWER, Header
from flexwatch.files.meters.meaning import Meaning
from flexwatch.files.meters.parts import WORDING, Part
from flexwatch.files.meters.rows import Array, Conflicts, Rows, main_channel
from flexwatch.files.meters.tables.channels import Channel, ChannelChoice
from flexwatch.files.meters.tables.leftovers import Leftovers
from flexwatch.files.meters.tables.table import Table
from flexwatch.files.meters.tables.units import unit_of, with_written_unit, without_marks
from flexwatch.files.sheet import UNNAMED
from operators.core.arrays import Bools
from schemas.units import DAY_SECONDS

# If more of a nameless table's rows than this contradict others, they are of several homes.
_MOST_CONFLICTS = 0.2
# Export is written with one sign or the other, but for a stray value.
_OTHER_SIGN = 0.05
_NO_ENERGY = {"aside", "time", "factor", "money"}


def channels_part(table: Table, numeric: list[Header]) -> Part:
    """`numeric` are the columns of numbers that the table has not taken."""
    sheet, columns, options = table.sheet, table.columns, table.options
    channels = _channels(table, _value_columns(table, numeric))
    choice = ChannelChoice(sheet, channels, table.codes, table.times.seconds)
    values = _values(table, choice)
    signed = _is_signed_by_row(table, choice)
    parts, origins = [], []
    for one, number in _channel_numbers(table, choice).items():
        rows, kept = _rows(table, one, values[one.header], choice.signs[one], number)
        parts.append(rows.signed().as_channel(1) if signed else rows)
        origins.append(kept)
        direction = "export" if choice.signs[one] < 0 else "import"
        if one.rows is None:
            columns.take(direction if len(choice.signs) > 1 else "kwh", one.header)
        else:
            columns.take("kwh", one.header)
            options.note(f"{sheet.name}: {one.label} is {direction}")
    rows = Rows.joined(parts)
    first = next(iter(choice.signs))
    constants = _check_rest(table, rows, origins, [*values.values()])
    return Part(
        sheet.name,
        rows,
        unnamed=table.household is None,
        undirected=None if choice.is_directed or columns.mapped("kwh") else first.header.text,
        registers=all("register" in one.meaning.tags for one in choice.signs),
        constants=constants | {WORDING: " ".join(sorted(first.unknown))},
        fuel_stated=any("other" in one.meaning.tags for one in choice.passed),
    )


def _value_columns(table: Table, numeric: list[Header]) -> list[Header]:
    """Those that are plainly values; or if none is, all that may be."""
    if table.net is not None:
        return [with_written_unit(table.sheet, table.net)]
    # Its bad cells are then rejected one by one.
    garbled = [one for one in table.columns.left if one not in numeric and _is_kwh(one)]
    every = {one: table.words.of(one.text) for one in numeric + garbled}
    possible = {header: one for header, one in every.items() if _may_be_values(header, one)}
    counting = {header: one for header, one in possible.items() if one.role != "skip"}
    plain = [header for header, one in counting.items() if one.role or one.has_unit]
    if table.is_plain:
        plain = [h for h in plain if _is_kwh(h) or every[h].role in ("import", "export", "net")]
    named = [h for h, one in counting.items() if one.tags & {"value", "power", "register"}]
    others = [
        one
        for one in counting
        if not one.text.startswith((UNNAMED, "__"))
        and one.key not in FIELDS["household"]
        and table.kinds.get(one.text) != "empty"
    ]
    if not (found := plain or named or others or [*possible]):
        raise table.columns.missing("kwh")
    return [with_written_unit(table.sheet, one) for one in found]


def _is_kwh(header: Header) -> bool:
    return header.text.casefold() == "kwh"


def _may_be_values(header: Header, meaning: Meaning) -> bool:
    if meaning.has_unit or meaning.role == "skip" or "declared" in meaning.tags:
        return True
    return not (meaning.tags & _NO_ENERGY or header.unit)


def _channels(table: Table, headers: list[Header]) -> list[Channel]:
    kinds, sheet = table.row_kinds, table.sheet
    quiet = replace(table.options, note=lambda _: None)
    used = [0]
    if kinds.codes is not None:
        used = np.flatnonzero(np.bincount(kinds.codes[sheet.usable])).tolist()

    def reader(header: Header) -> Callable[[], Array]:
        return cache(
            lambda: np.where(sheet.usable, numbers(sheet.scratch(), header, quiet), np.nan)
        )

    found = []
    for header in headers:
        own, read = table.words.of(header.text), reader(header)
        own = replace(own, unit=own.unit or (header.unit if header.unit in FACTORS else None))
        if table.net is not None and own.role not in ("export", "import"):
            own = Meaning(own.tags & {"power", "register"}, unit=own.unit)
        for at in used:
            said = kinds.meanings[at]
            # Among several columns their headers tell the directions apart, and else the rows do.
            meaning = said | own if len(headers) > 1 else own | said
            if len(used) == 1:
                label = repr(header.text) + (f" with {kinds.labels[at]}" if said.role else "")
                found.append(Channel(label, header.text, header, meaning, None, read))
            else:
                label = kinds.labels[at] + (f" under {header.text!r}" if len(headers) > 1 else "")
                rows = np.asarray(kinds.codes == at)
                found.append(Channel(label, kinds.cells[at], header, meaning, rows, read))
    return found


def _values(table: Table, choice: ChannelChoice) -> dict[Header, Array]:
    """The numbers of the columns that count. The other channels are passed over."""
    sheet, options = table.sheet, table.options
    headers = list(dict.fromkeys(one.header for one in choice.signs))
    for one, why in choice.passed.items():
        if one.header not in headers:
            table.columns.pass_over(one.header, why)
        elif one.rows is not None:
            options.note(f"{sheet.name}: the rows with {one.label} are passed over, as {why}")
            sheet.usable &= ~one.rows
    values = {
        one: _with_quality(table, one, without_marks(numbers(sheet, one, options)))
        for one in headers
    }
    blank = np.asarray(np.all([np.isnan(own) for own in values.values()], axis=0))
    sheet.reject(blank, lambda _: f"`{headers[0].text}` is empty, or marked as missing")
    return values


def _with_quality(table: Table, header: Header, values: Array) -> Array:
    """Fluvius leaves an unused channel empty. That is zero only if the meter reported."""
    if (quality := table.quality_of(header)) is None:
        return values
    values = np.where(quality.missing, np.nan, values)
    if not quality.unused.any():
        return values
    keys = np.nan_to_num(table.times.seconds).astype(np.int64) * len(table.names) + table.codes
    reported = np.isin(keys, keys[~np.isnan(values)])
    return np.where(np.isnan(values) & quality.unused & reported, 0.0, values)


def _channel_numbers(table: Table, choice: ChannelChoice) -> dict[Channel, int]:
    """A channel has the same number in any file."""
    numbered = {}
    for sign in (1, -1):
        own = [one for one, its in choice.signs.items() if its == sign]
        single = len({(one.header, one.parts) for one in own}) == 1 or _take_turns(table, own)
        for one in own:
            its = crc32(repr((sign, one.parts)).encode())
            numbered[one] = main_channel(sign) if single else its
    return numbered


def _is_signed_by_row(table: Table, choice: ChannelChoice) -> bool:
    """Whether each time has one row, which says the direction of its net. Both come in a day."""
    if len(set(choice.signs.values())) < 2 or not _take_turns(table, [*choice.signs]):
        return False
    days = table.codes * 1e6 + table.times.seconds // DAY_SECONDS
    inward, outward = (
        np.concatenate([days[one.rows] for one, its in choice.signs.items() if its == sign])
        for sign in (1, -1)
    )
    return bool(np.isin(outward, inward).mean() > 0.5)


def _take_turns(table: Table, channels: list[Channel]) -> bool:
    """Whether they are kinds of row in one column, of which no two share a time."""
    kinds = [one.rows for one in channels if one.rows is not None]
    if not kinds or len({one.header for one in channels}) > 1:
        return False
    keys = np.array([table.codes, table.times.seconds, table.row_kinds.codes])
    keys = keys[:, np.any(kinds, axis=0) & table.sheet.usable]
    return bool(np.unique(keys[:2], axis=1).shape[1] == np.unique(keys, axis=1).shape[1])


def _rows(
    table: Table, channel: Channel, values: Array, sign: int, number: int
) -> tuple[Rows, Bools]:
    """Also which of the table's rows they are."""
    sheet, options = table.sheet, table.options
    table.times.refuse_if_standard(sheet, values, options)
    kept = sheet.usable & ~np.isnan(values) & (True if channel.rows is None else channel.rows)
    own = values if kept.all() else values[kept]
    unit = unit_of(sheet, channel.header.text, channel.meaning, own, options)
    _check_signs(table, channel, own, sign)
    quality = table.quality_of(channel.header)
    rows = Rows.of(
        sheet.name,
        table.names,
        code=table.codes,
        value=values if unit == "kwh" else values * FACTORS[unit],
        power=unit in POWER,
        sign=sign,
        channel=number,
        measured=quality.measured if quality else True,
        **table.shared,
    )
    return rows if kept.all() else rows[kept], kept


def _check_signs(table: Table, channel: Channel, values: Array, sign: int) -> None:
    role, few = channel.meaning.role, _OTHER_SIGN * len(values)
    if sign < 0 and min((values > 0).sum(), (values < 0).sum()) > few:
        doubt = "is export, and has values of both signs"
    elif role in ("import", "consumption") and (values > 0).sum() < few < (values < 0).sum():
        doubt = "is import, and its values are negative"
    else:
        return
    raise table.sheet.error(
        f"{channel.label} {doubt}. If it is the net energy, with import positive, set "
        f"--word {channel.word + '=net'!r}"
    )


def _check_rest(
    table: Table, rows: Rows, origins: list[Bools], values: list[Array]
) -> dict[str, str]:
    """`origins` are the table's rows that each run of `rows` is from. Returns its constants."""
    sheet, columns, options = table.sheet, table.columns, table.options
    conflicts = Conflicts.none()
    if columns.left or table.household is None:
        places = np.concatenate([np.flatnonzero(one) for one in origins])
        conflicts = Conflicts.among(rows).of(places)
    usable = [np.where(sheet.usable, one, np.nan) for one in values] if columns.left else []
    trusting = table.is_plain or columns.mapped("kwh") is not None
    leftovers = Leftovers(sheet, options, table.codes, usable, conflicts, trusting)
    leftovers.check(columns, table.kinds, table.words)
    many = len(conflicts.later) > _MOST_CONFLICTS * len(rows)
    if many and table.household is None and not options.corrections:
        raise sheet.error(
            "many of its times come twice with different values, and no column names a household; "
            f"{columns.listing()}. If the later row stands, set --corrections"
        )
    return leftovers.constants
