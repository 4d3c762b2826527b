"""An evidence pack: a zip of plain files, whose tables are read back exactly as they were written.

Readings go through it a batch at a time, since a large pool has hundreds of millions.
"""

import io
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from hashlib import file_digest
from pathlib import Path
from typing import IO, Any, TypeVar

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from flexwatch.files.writing import FORMULA_STARTS
from operators.core.grid import ALWAYS, NEVER, Grid
from operators.intake.frames import MILLI, is_measured, rank_of, revision_of
from operators.ledger.extract import StoredHousehold
from operators.ledger.storage.readings import IntervalReadings, Mark
from schemas.inputs import Membership, Weather
from schemas.limits import MAX_KWH, MAX_REVISION, Name, Time
from schemas.settings import UnusableError
from schemas.units import utc_text

T = TypeVar("T")

# Any file but the readings. The memberships of a million households take a fifth of it.
_MOST_BYTES = 512 * 2**20
_SECONDS = pa.timestamp("s", "UTC")
_READINGS = pa.schema(
    {
        "household": pa.string(),
        "start": _SECONDS,
        "kwh": pa.float64(),
        "quality": pa.string(),
        "revision": pa.int64(),
        "marks": pa.string(),
    }
)
_QUALITIES = pa.array(["estimated", "measured"])
_MARKS = pa.array([" ".join(one.name.lower() for one in Mark if one & n) for n in range(256)])


class _FirstReading(msgspec.Struct):
    household: Name
    first_reading: Time | None = None


class _Dispatched(msgspec.Struct):
    activation: str
    household: str


class PackWriter:
    def __init__(self, archive: zipfile.ZipFile, grid: Grid) -> None:
        self._archive = archive
        self._grid = grid

    def households(self, households: Sequence[StoredHousehold]) -> None:
        firsts = [_FirstReading(one.name, self._time(one.first_slot)) for one in households]
        memberships = [
            {
                "household": one.name,
                "pool": pool,
                "from": self._time(since),
                "until": self._time(until),
            }
            for one in households
            for pool, since, until in one.memberships
        ]
        self._table("households.csv", _FirstReading, firsts)
        self._table("memberships.csv", Membership, memberships)

    def dispatched(self, homes: Mapping[str, Sequence[str]]) -> None:
        """By activation, the homes of those that only count them."""
        rows = [_Dispatched(name, household) for name, own in homes.items() for household in own]
        self._table("dispatched.csv", _Dispatched, rows)

    def weather(self, records: Sequence[Weather]) -> None:
        self._table("weather.csv", Weather, records)

    def readings(self, batches: Iterable[tuple[Sequence[str], IntervalReadings]]) -> None:
        """Each batch comes with the households that its rows stand for."""
        written = _READINGS.set(1, pa.field("start", pa.string()))
        with (
            self._archive.open("readings.csv", "w", force_zip64=True) as file,
            csv.CSVWriter(file, written) as writer,
        ):
            for households, one in batches:
                slots, at = np.unique(one.slots, return_inverse=True)
                starts = [utc_text(self._grid.start(slot)) for slot in slots.tolist()]
                columns = [
                    pa.array(map(_guarded, households), pa.string()).take(one.rows),
                    pa.array(starts, pa.string()).take(at),
                    one.wh / MILLI,
                    _QUALITIES.take(is_measured(one.ranks).astype(np.int8)),
                    revision_of(one.ranks),
                    _MARKS.take(one.marks),
                ]
                writer.write(pa.record_batch(columns, schema=written))

    def _time(self, slot: int) -> datetime | None:
        return None if slot in (ALWAYS, NEVER) else self._grid.start(slot)

    def _table(self, name: str, kind: type[msgspec.Struct], records: Sequence[object]) -> None:
        rows = msgspec.to_builtins(records)
        columns = {
            field: [_guarded(row.get(field)) for row in rows]
            for field in kind.__struct_encode_fields__
        }
        with self._archive.open(name, "w", force_zip64=True) as file:
            csv.write_csv(pa.table(columns), file)


class PackReader:
    """Whatever is wrong with a pack comes out as `UnusableError`, with the file's name."""

    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self._path = path
        self._archive = archive

    def digests(self) -> dict[str, str]:
        found = {}
        for name in self._archive.namelist():
            with self._opened(name) as file:
                found[name] = file_digest(file, "sha256").hexdigest()  # type: ignore[arg-type]
        return found

    def json(self, name: str, kind: type[T]) -> T:
        with self._opened(name) as file:
            return msgspec.json.decode(_whole(file), type=kind)

    def json_lines(self, name: str, kind: type[T]) -> list[T]:
        with self._opened(name) as file:
            return msgspec.json.Decoder(kind).decode_lines(_whole(file))

    def dispatched(self, activation: str) -> list[str]:
        rows = self._table("dispatched.csv", _Dispatched)
        return [one.household for one in rows if one.activation == activation]

    def weather(self) -> list[Weather]:
        return self._table("weather.csv", Weather)

    def households(self, grid: Grid) -> list[StoredHousehold]:
        def slot(time: datetime | None, absent: int) -> int:
            return absent if time is None else grid.slot(time)

        firsts = {
            one.household: slot(one.first_reading, NEVER)
            for one in self._table("households.csv", _FirstReading)
        }
        stays: dict[str, list[tuple[str, int, int]]] = {name: [] for name in firsts}
        for one in self._table("memberships.csv", Membership):
            stay = one.pool, slot(one.since, ALWAYS), slot(one.until, NEVER)
            stays.setdefault(one.household, []).append(stay)
        return [StoredHousehold(n, firsts.get(n, NEVER), tuple(own)) for n, own in stays.items()]

    def readings(self, grid: Grid, households: Sequence[str]) -> Iterator[IntervalReadings]:
        names = pa.array(map(_guarded, households), pa.string())
        options = csv.ConvertOptions(
            column_types=_READINGS, include_columns=_READINGS.names, null_values=[]
        )
        with self._opened("readings.csv") as file:
            for batch in csv.open_csv(file, csv.ReadOptions(block_size=2**24), None, options):
                yield _readings(batch, grid, names)

    def _table(self, name: str, kind: type[T]) -> list[T]:
        fields = kind.__struct_encode_fields__  # type: ignore[attr-defined]
        options = csv.ConvertOptions(column_types=dict.fromkeys(fields, pa.string()))
        with self._opened(name) as file:
            rows = csv.read_csv(io.BytesIO(_whole(file)), convert_options=options).to_pylist()
            plain = [
                {k: v.removeprefix("'") for k, v in row.items() if v and k in fields}
                for row in rows
            ]
            return [msgspec.convert(row, kind, strict=False) for row in plain]

    @contextmanager
    def _opened(self, name: str) -> Iterator[IO[bytes]]:
        if name not in self._archive.namelist():
            raise UnusableError(f"{self._path}: has no {name}, so it is no evidence pack")
        try:
            with self._archive.open(name) as file:
                yield file
        except (ValueError, KeyError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise UnusableError(f"{self._path}: {name} cannot be read: {error}") from None


@contextmanager
def opened_pack(path: Path) -> Iterator[PackReader]:
    try:
        archive = zipfile.ZipFile(path)
    except OSError as error:
        raise UnusableError(f"{path}: cannot be read: {error.strerror}") from None
    except zipfile.BadZipFile:
        raise UnusableError(f"{path}: is no zip file; `flexwatch evidence` writes one") from None
    with archive:
        yield PackReader(path, archive)


def _readings(batch: Any, grid: Grid, households: Any) -> IntervalReadings:
    minutes = batch["start"].cast(pa.int64()).to_numpy() / 60 - grid.offset_minutes
    kwh, revision = batch["kwh"].to_numpy(), batch["revision"].to_numpy()
    for wrong, cause in (
        ((minutes % grid.minutes != 0) | (minutes < 0), "a `start` is off the grid"),
        (~(np.abs(kwh) <= MAX_KWH), "a `kwh` is out of range"),
        ((revision < 0) | (revision > MAX_REVISION), "a `revision` is out of range"),
    ):
        if wrong.any():
            raise ValueError(cause)

    def position(column: str, among: Any) -> Any:
        found = pc.index_in(batch[column], value_set=among)
        if found.null_count:
            unknown = batch[column].filter(found.is_null())[0].as_py()
            raise ValueError(f"the {column} {unknown[:200]!r} is unknown")
        return found.to_numpy().astype(np.int64)

    return IntervalReadings(
        slots=(minutes // grid.minutes).astype(np.int64),
        rows=position("household", households),
        wh=np.rint(kwh * MILLI).astype(np.int64),
        ranks=rank_of(revision, position("quality", _QUALITIES)),
        marks=position("marks", _MARKS),
    )


def _whole(file: IO[bytes]) -> bytes:
    if len(content := file.read(_MOST_BYTES + 1)) > _MOST_BYTES:
        raise ValueError(f"it unpacks to over {_MOST_BYTES} bytes")
    return content


def _guarded(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running an id. One is always taken off again."""
    risky = isinstance(value, str) and value.lstrip().startswith((*FORMULA_STARTS, "'"))
    return f"'{value}" if risky else value
