"""NEM12, the interval data format of the Australian market."""

import io
import logging
import re
from datetime import timedelta, timezone

import numpy as np

from flexwatch.files.formats import File
from flexwatch.files.headers import ENERGY
from flexwatch.files.options import FileOptions
from flexwatch.files.rows import Rows
from schemas.settings import UnusableError

# The market keeps Australian Eastern Standard Time all year, wherever the meter is.
_MARKET_TIME = timezone(timedelta(hours=10))
# The first letter of a channel's suffix. The others are reactive, or check meters.
_SIGNS = {"E": 1, "B": -1, "N": 1}


def is_nem12(file: File) -> bool:
    return bool(re.match(rb'\s*"?(100"?,"?NEM12|200"?,\w{4,10},[A-Z]\w)', file.data[:80]))


def nem12_rows(file: File, options: FileOptions) -> Rows:
    from nemreader import NEMFile

    complaints = _Complaints(logging.ERROR)
    logging.getLogger("nemreader").addHandler(complaints)
    try:
        meters = NEMFile(file.name).parse_nem_file(io.StringIO(file.data.decode())).readings
    except (ValueError, IndexError, KeyError) as error:
        raise UnusableError(f"{file.name}: not valid NEM12: {error}") from None
    finally:
        logging.getLogger("nemreader").removeHandler(complaints)
    # The library only logs the days that it passes over.
    if complaints.messages:
        raise UnusableError(f"{file.name}: not valid NEM12: {complaints.messages[0]}")
    values = []
    for code, channels in enumerate(meters.values()):
        wanted = [suffix for suffix in channels if suffix[:1] in _SIGNS]
        # A net channel repeats the import and export beside it.
        for suffix in [one for one in wanted if one[0] != "N"] or wanted:
            channel = int.from_bytes(suffix.encode()[:3])
            values += [
                (
                    code,
                    channel,
                    _SIGNS[suffix[0]],
                    reading.t_start.replace(tzinfo=_MARKET_TIME).timestamp(),
                    (reading.t_end - reading.t_start) // timedelta(minutes=1),
                    reading.read_value * ENERGY[reading.uom.lower()],
                    (reading.quality_method or "").startswith("A"),
                )
                for reading in channels[suffix]
                if reading.read_value is not None
                and reading.uom.lower() in ENERGY
                and not (reading.quality_method or "").startswith("N")
            ]
    if not values:
        raise UnusableError(f"{file.name}: no channel holds active energy")
    options.note(f"{file.name}: NEM12 in market time (UTC+10), E channels less B channels")
    names = ("code", "channel", "sign", "seconds", "minutes", "value", "measured")
    columns = dict(zip(names, map(np.array, zip(*values, strict=True)), strict=True))
    return Rows.of(file.name, list(meters), line=0, part=columns["channel"], **columns)


class _Complaints(logging.Handler):
    def __init__(self, level: int) -> None:
        super().__init__(level)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())
