"""Tables whose columns go by their exact names, for the planning commands."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from flexwatch.files.cells import identifiers, numbers
from flexwatch.files.formats import sheet
from flexwatch.files.headers import Columns, Header
from flexwatch.files.options import FileOptions
from flexwatch.files.sheet import Sheet
from flexwatch.files.times import TimeReader, time_column
from flexwatch.files.unpacking import Paths, files
from schemas.outputs import Rejection


@dataclass(frozen=True)
class TableShape:
    """The columns to read. Times come as seconds since 1970. A row with a blank is rejected.

    But the numbers in `defaults` and the `optional_names` may be blank, or have no column.
    """

    names: Sequence[str] = ()
    numbers: Sequence[str] = ()
    times: Sequence[str] = ()
    # Conditions on a row, as `DataFrame.eval` takes them.
    rules: Sequence[str] = field(default_factory=tuple)
    defaults: Mapping[str, float] = field(default_factory=dict)
    optional_names: Sequence[str] = ()


def read_table(
    paths: Paths, shape: TableShape, options: FileOptions
) -> tuple[pd.DataFrame, list[Rejection]]:
    frames = []
    rejections = []
    for file in files(paths, options):
        table = sheet(file, options)
        frame = _frame(table, shape, options)
        for name in (*shape.names, *shape.numbers, *shape.times):
            blank = (frame[name].isna() | (frame[name] == "")).to_numpy()
            table.reject(blank, lambda _, name=name: f"`{name}` is empty")  # type: ignore[misc]
        for rule in shape.rules:
            table.reject(~np.asarray(frame.eval(rule)), lambda _, rule=rule: f"it breaks `{rule}`")  # type: ignore[misc]
        table.require_some()
        frames.append(frame[table.usable])
        rejections += table.rejections
    return pd.concat(frames, ignore_index=True), rejections


def _frame(table: Sheet, shape: TableShape, options: FileOptions) -> pd.DataFrame:
    columns = Columns(table, "", options)
    frame = pd.DataFrame(index=range(len(table.lines)))

    def found(name: str) -> Header | None:
        alike = (one for one in columns.left if "_".join(one.text.casefold().split()) == name)
        return columns.mapped(name) or next(alike, None)

    def header(name: str) -> Header:
        if (own := found(name)) is None:
            raise columns.missing(name)
        return own

    series = None
    for name in (*shape.optional_names, *shape.names):
        frame[name] = ""
        if own := header(name) if name in shape.names else found(name):
            texts, series = identifiers(table, own)
            frame[name] = np.array(texts, object)[series]
    for name in shape.numbers:
        frame[name] = numbers(table, header(name), options)
    for name, default in shape.defaults.items():
        own = found(name)
        frame[name] = default if own is None else numbers(table, own, options)
        frame[name] = frame[name].fillna(default)
    times = [time_column(table, columns, "start", header(name)) for name in shape.times]
    clocks = TimeReader(table, times, options, regular=False)
    for name, column in zip(shape.times, times, strict=True):
        frame[name] = clocks.seconds(column, series)
    return frame
