"""The files of homes with PV and batteries, and the file of their bounds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import msgspec
import numpy as np
import pandas as pd
from msgspec import Struct

from flexwatch.files.options import FileOptions
from flexwatch.files.plain import TableShape, read_table
from flexwatch.files.records import read_records
from flexwatch.files.unpacking import Paths
from operators.core.arrays import Floats
from operators.planning.dispatch import HomeBounds
from schemas.devices import Charge
from schemas.inputs import ERROR_LEVELS
from schemas.outputs import Rejection
from schemas.settings import UnusableError

_METERS = TableShape(["household"], ["load_kwh", "pv_kwh"], ["start"])
_WEATHER = TableShape(
    numbers=["irradiance_wm2"], times=["time"], defaults={"temperature_c": np.nan}
)
_PRICES = TableShape(numbers=["price_per_kwh"], times=["start"], optional_names=["household"])
_SETUP_RULES = ["battery_kw >= 0", "battery_kwh >= 0", "0 <= charged <= 1", "price >= 0"]
_BOUNDS = TableShape(
    ["household"],
    ["min_kw", "max_kw", "cost_per_kwh", "error_std_kw"],
    rules=["min_kw <= 0", "max_kw >= 0", "error_std_kw >= 0"],
    defaults=dict.fromkeys(("reduce_cost_per_kwh", "increase_cost_per_kwh"), np.nan),
    optional_names=["error_quantiles_kw"],
)


class HomeSetup(Struct, frozen=True):
    """`charged` is the battery's share, and `price` that of a kWh bought."""

    battery_kw: float = 9.0
    battery_kwh: float = 12.0
    charged: float = 0.1
    price: float = 0.3


@dataclass(frozen=True)
class HomeFiles:
    """A home with no setup of its own has the `usual` one."""

    meters: pd.DataFrame
    charges: Sequence[Charge]
    weather: pd.DataFrame | None
    prices: pd.DataFrame | None
    setups: Mapping[str, HomeSetup]
    usual: HomeSetup
    note: Callable[[str], None]

    @classmethod
    def read(
        cls, paths: Mapping[str, Paths], usual: HomeSetup, options: FileOptions
    ) -> "HomeFiles":
        """`paths` are by flag. Only `meters` is needed."""

        def table(flag: str, shape: TableShape) -> pd.DataFrame:
            frame, rejections = read_table(paths[flag], shape, options)
            _note(flag, rejections, options)
            return frame

        meters = table("meters", _METERS)
        records = read_records("charges", paths.get("charges"), options)
        _note("charges", records.rejections, options)
        charges = [one for one, _, _ in records.valid if isinstance(one, Charge)]
        weather = (
            table("weather", _WEATHER).groupby("time").mean() if paths.get("weather") else None
        )
        prices = table("prices", _PRICES) if paths.get("prices") else None
        setups = {}
        if paths.get("homes"):
            defaults = msgspec.structs.asdict(usual)
            rows = table("homes", TableShape(["household"], rules=_SETUP_RULES, defaults=defaults))
            setups = {name: HomeSetup(*own) for name, *own in rows.itertuples(index=False)}
        for name in sorted(setups.keys() - set(meters["household"])):
            options.note(f"--homes: {name} is not in --meters")
        return cls(meters, charges, weather, prices, setups, usual, options.note)

    def setup(self, name: str) -> HomeSetup:
        return self.setups.get(name, self.usual)

    def weather_at(self, seconds: Floats) -> tuple[Floats | None, Floats | None]:
        """Irradiance and temperature."""
        if self.weather is None:
            return None, None
        sun, warmth = (
            np.interp(seconds, self.weather.index, self.weather[name], np.nan, np.nan)
            for name in ("irradiance_wm2", "temperature_c")
        )
        return sun, warmth

    def prices_at(self, name: str, seconds: Floats) -> Floats:
        """Its own prices, else those of no household. Each holds until the next, at 0 or more."""
        flat = self.setup(name).price
        if self.prices is None:
            return np.full(len(seconds), flat)
        owner = name if (self.prices["household"] == name).any() else ""
        own = self.prices[self.prices["household"] == owner].sort_values("start", kind="stable")
        steps = np.append(flat, own["price_per_kwh"].clip(lower=0))
        return np.asarray(steps[np.searchsorted(own["start"], seconds, side="right")])


def read_bounds(
    paths: Paths, reducing: bool, options: FileOptions
) -> tuple[list[str], HomeBounds, list[Rejection]]:
    """The households, their bounds with the cost of one direction, and the rejected rows."""
    table, rejections = read_table(paths, _BOUNDS, options)
    if (twice := table["household"].duplicated()).any():
        name = table["household"][twice].iloc[0]
        raise UnusableError(f"household {name!r} has two sets of bounds")
    own_cost = table["reduce_cost_per_kwh" if reducing else "increase_cost_per_kwh"]
    table["cost_per_kwh"] = own_cost.fillna(table["cost_per_kwh"])
    least, most, cost, std = table[list(_BOUNDS.numbers)].to_numpy(float).T
    quantiles = np.array(list(map(_quantiles, table["household"], table["error_quantiles_kw"])))
    return table["household"].tolist(), HomeBounds(least, most, cost, std, quantiles), rejections


def _quantiles(household: str, text: str) -> list[float]:
    if not text:
        return [np.nan] * len(ERROR_LEVELS)
    try:
        values = msgspec.json.decode(text, type=list[float])
    except ValueError:
        values = []
    if len(values) != len(ERROR_LEVELS) or values != sorted(values):
        wanted = f"a list of {len(ERROR_LEVELS)} numbers that ascend"
        raise UnusableError(f"`error_quantiles_kw` of household {household!r} must be {wanted}")
    return values


def _note(flag: str, rejections: Sequence[Rejection], options: FileOptions) -> None:
    if rejections:
        options.note(f"--{flag}: {len(rejections)} rows rejected, first as {rejections[0].reason}")
