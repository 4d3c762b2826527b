"""What a user can say about files, where they do not say it themselves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class FileOptions:
    """None means that it is inferred, and that a file which leaves it open is refused.

    `columns` maps a field, such as `kwh` or `weather.time`, to a header. `note` is told what was
    inferred.
    """

    timezone: str | None = None
    stamps: Literal["start", "end"] | None = None
    dates: Literal["dmy", "mdy"] | None = None
    decimal: Literal["point", "comma"] | None = None
    unit: str | None = None
    cumulative: bool | None = None
    encoding: str | None = None
    sheet: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    note: Callable[[str], None] = lambda _: None
