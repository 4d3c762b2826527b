"""What a simulated pool sends, in the order in which it arrives, and the truth behind it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd

from flexwatch.files.writing import write_files
from operators.core.arrays import Floats
from operators.core.grid import Grid
from schemas.inputs import Activation, Input, Membership, Reading, Weather
from schemas.settings import Settings
from schemas.units import Direction, sign_of, utc_text


class Truth(msgspec.Struct, frozen=True):
    """Signed as in a verification. `baseline_kw` covers the lead, the response and the rebound."""

    response_kwh: float
    rebound_kwh: float
    lead_kwh: float
    baseline_kw: list[float]

    @classmethod
    def of(
        cls, twin_kw: Floats, measured_kw: Floats, response: slice, direction: Direction, grid: Grid
    ) -> "Truth":
        change = (twin_kw - measured_kw) * grid.hours * sign_of(direction)
        parts = change[response], -change[response.stop :], -change[: response.start]
        done, rebound, lead = (round(float(part.sum()), 3) + 0.0 for part in parts)
        return cls(done, rebound, lead, twin_kw.round(3).tolist())


@dataclass(frozen=True)
class Feed:
    """`readings` has the columns household, slot, kwh, estimated, revision and arrival.

    A reading arrives at the end of the slot `arrival`, and so does each of the `amendments`. The
    other records are there from the start.
    """

    timezone: str
    grid: Grid
    readings: pd.DataFrame
    members: list[Membership]
    activations: list[Activation]
    weather: list[Weather]
    truth: dict[str, Truth]
    amendments: tuple[tuple[int, Activation], ...] = ()

    @classmethod
    def of(
        cls,
        timezone: str,
        grid: Grid,
        first: int,
        households: list[str],
        kw: Floats,
        members: list[Membership],
        activations: list[Activation],
        weather: list[Weather],
        truth: dict[str, Truth],
    ) -> "Feed":
        slots = np.repeat(first + np.arange(len(kw)), len(households))
        codes = np.tile(np.arange(len(households)), len(kw))
        columns = {
            "household": pd.Categorical.from_codes(codes, pd.Index(households)),
            "slot": slots,
            "kwh": (kw * grid.hours).round(3).ravel(),
            "estimated": False,
            "revision": 0,
            "arrival": slots,
        }
        return cls(timezone, grid, pd.DataFrame(columns), members, activations, weather, truth)

    @property
    def settings(self) -> Settings:
        layout = {"timezone": self.timezone, "interval_minutes": self.grid.minutes}
        return msgspec.convert(layout, Settings)

    def opening(self) -> list[Input]:
        return [*self.members, *self.activations, *self.weather]

    def arrivals(self) -> Iterator[tuple[int, list[Input]]]:
        """Each slot in which anything arrives, and what does."""
        rows = self.readings.sort_values("arrival", kind="stable")
        starts = {slot: self.grid.start(slot) for slot in rows["slot"].unique().tolist()}
        names = ("household", "slot", "kwh", "estimated", "revision")
        columns = [rows[name].to_numpy() for name in names]
        arrival = rows["arrival"].to_numpy()
        for now in sorted({*np.unique(arrival).tolist(), *(at for at, _ in self.amendments)}):
            part = slice(*np.searchsorted(arrival, [now, now + 1]))
            batch: list[Input] = [one for at, one in self.amendments if at == now]
            batch += [
                Reading(
                    name, starts[slot], kwh, None, "estimated" if guess else None, number or None
                )
                for name, slot, kwh, guess, number in zip(
                    *(column[part].tolist() for column in columns), strict=True
                )
            ]
            yield now, batch

    def write(self, folder: Path | str) -> None:
        """The four CSV files that `replay` takes, and truth.json."""
        rows = self.readings.sort_values("arrival", kind="stable")
        starts = {one: utc_text(self.grid.start(one)) for one in set(rows["slot"])}
        table = rows[["household"]].assign(start=rows["slot"].map(starts), kwh=rows["kwh"])
        if rows["estimated"].any() or rows["revision"].any():
            table["quality"] = np.where(rows["estimated"], "estimated", "measured")
            table["revision"] = rows["revision"]
        tables = {"readings": table}
        activations = [*self.activations, *(one for _, one in self.amendments)]
        for name, records in (
            ("members", self.members),
            ("activations", activations),
            ("weather", self.weather),
        ):
            plain = msgspec.to_builtins(records)
            for record in plain:
                if "households" in record:
                    record["households"] = ";".join(record["households"])
            tables[name] = pd.DataFrame(plain, dtype=object)
        contents = {f"{name}.csv": one.to_csv(index=False).encode() for name, one in tables.items()}
        write_files(Path(folder), contents | {"truth.json": msgspec.json.encode(self.truth)})
