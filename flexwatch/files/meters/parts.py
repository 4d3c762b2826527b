"""What one file holds, with all that is needed to put it together with others."""

from dataclasses import dataclass, field
from typing import Literal

from flexwatch.files.meters.rows import Rows

# `time` is named as a time, but not as which end of its interval.
Side = Literal["start", "end", "time", "unknown"]
# Among the constants: the unknown words in the header of the values.
WORDING = "the header of the values"


@dataclass
class Part:
    """`columns` says how each was taken. `offset` is that of the file's clock, in seconds."""

    name: str
    rows: Rows
    columns: dict[str, str] = field(default_factory=dict)
    # Its format says that a later row replaces an earlier one.
    plain: bool = True
    # Its one household goes by the file's name.
    unnamed: bool = False
    # The header of its values, if that gives no direction.
    undirected: str | None = None
    title: str = ""
    side: Side = "start"
    time_header: str = ""
    offset: float = 0.0
    # Whether its rows have both a start and an end.
    spans: bool = False
    # Whether a header or a cell calls its values registers.
    registers: bool = False
    # Whether it has gas or heat too, and tells that from electricity.
    fuel_stated: bool = False
    # What is the same in all its rows, and so can tell it from another file.
    constants: dict[str, str] = field(default_factory=dict)
