"""Run the homes through activations, beside a twin that was never asked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

import msgspec
import numpy as np

from flexwatch.simulator.faults import FAULTS
from flexwatch.simulator.feed import Feed, Truth
from flexwatch.simulator.homes import Climate, Homes, ThermalState
from flexwatch.simulator.storage import StoreCommand, Stores
from operators.core.arrays import Floats, Ints
from operators.core.calendar import calendar
from operators.core.grid import Grid
from operators.core.windows import Window, window
from schemas.inputs import Activation, Membership, Weather
from schemas.units import Direction, sign_of

# How far thermostats are moved in the response, and the other way in the lead.
_STEERED_C = {"reduce": -5.0, "increase": 3.0}
_PREHEAT_C = 1.0
# An aggregator bids less than all its heating, as some homes never get the command.
_BID_SHARE = 0.85


@dataclass(frozen=True)
class Order:
    """An activation to simulate. `hours` count from the start of the scenario.

    `reach` is the share of homes that get the command, and `homes` those that are sent it.
    `release` gives the share of them let go in each interval from the end on; by default all at
    once. With no `kw`, most of the load that can be shed is promised.

    Thermostats follow it unless `heating` is false. In a reduction, batteries hold their meter at
    `hold_kw`, and cars stop charging until `pause_minutes` after the start, or else the end.
    """

    id: str
    hours: float
    minutes: int = 60
    reach: float = 0.92
    direction: Direction = "reduce"
    lead_minutes: int = 0
    rebound_minutes: int | None = None
    kw: float | None = None
    homes: Sequence[int] | None = None
    release: Sequence[float] = (1.0,)
    heating: bool = True
    hold_kw: float = 0.0
    pause_minutes: int = 0


@dataclass(frozen=True)
class Scenario:
    """By default the last five days hold a delivered, a partial and a failed activation.

    `batteries` and `cars` are the shares of the homes that have one.
    """

    homes: int = 138
    days: int = 26
    interval_minutes: int = 5
    seed: int = 0
    pool: str = "north"
    timezone: str = "Europe/Copenhagen"
    start: datetime = datetime(2025, 1, 5, 23, tzinfo=UTC)
    mean_c: float = 0.0
    orders: Sequence[Order] | None = None
    faults: Sequence[str] = field(default_factory=tuple)
    batteries: float = 0.0
    cars: float = 0.0

    def all_orders(self) -> Sequence[Order]:
        if self.orders is not None:
            return sorted(self.orders, key=lambda order: order.hours)
        plan = {"delivered": (5, 18, 0.92), "partial": (4, 7, 0.45), "failed": (3, 17, 0.0)}
        return [
            Order(f"{self.pool}-{name}", 24 * (self.days - back) + hour, reach=reach)
            for name, (back, hour, reach) in plan.items()
        ]


def simulate(scenario: Scenario | None = None) -> Feed:
    scenario = scenario or Scenario()
    grid = Grid(scenario.interval_minutes)
    rng = np.random.default_rng(scenario.seed)
    first = grid.slot(scenario.start)
    length = scenario.days * grid.per_day
    days = calendar(grid, first, first + length, scenario.timezone, "auto")
    hour = (days.time.astype(np.float64) + 0.5) * grid.hours
    weekend = ~days.working[days.day]
    climate = Climate.winter(hour, weekend, grid.per_hour, scenario.mean_c, rng)
    homes = Homes(scenario.homes, climate, grid.per_hour, rng)
    names = [f"{scenario.pool}-{number:04}" for number in range(scenario.homes)]
    orders = scenario.all_orders()
    asked = [_activation(order, scenario, names) for order in orders]
    offsets = np.zeros((length, scenario.homes))
    reached = [_reached(order, scenario.homes, rng) for order in orders]
    windows = [window(activation, grid) for activation in asked]
    for order, own, some in zip(orders, windows, reached, strict=True):
        _steer(offsets, order, own, some, first)
    origins = {own.origin - first for own in windows}
    kw, states = _run(homes, offsets, origins)
    # They draw their own luck, so that the homes are the same with and without them.
    luck = np.random.default_rng([scenario.seed, 1])
    stores = Stores(scenario.homes, scenario.batteries, scenario.cars, hour, grid, luck)
    for order, own, some in zip(orders, windows, reached, strict=True):
        if order.direction == "reduce":
            hold = StoreCommand(own.start - first, own.end - first, some)
            stores.command(order.id, hold, order.hold_kw, order.pause_minutes // grid.minutes)
    kw += stores.kw(kw)

    activations = []
    truths = {}
    for order, activation, own in zip(orders, asked, windows, strict=True):
        span = range(own.origin - first, min(own.stop - first, length))
        chosen = slice(None) if order.homes is None else list(order.homes)
        net, heating = _twin(homes, states[span[0]], span)
        added, sheddable = stores.without(order.id, span, net, heating * order.heating)
        twin, sheddable = (one[:, chosen].sum(axis=1) for one in (net + added, sheddable))
        response = slice(own.start - own.origin, own.end - own.origin)
        most = float(round(_BID_SHARE * sheddable[response].mean()))
        bid = most if order.kw is None else order.kw
        activations.append(msgspec.structs.replace(activation, kw=bid or None))
        measured = kw[span.start : span.stop, chosen].sum(axis=1)
        truths[order.id] = Truth.of(twin, measured, response, order.direction, grid)
    weather = [
        Weather(grid.start(first + at), round(climate.temperature_c[at].item(), 1), round(sun))
        for at, sun in list(enumerate(climate.irradiance_wm2.tolist()))[
            :: max(grid.per_day // 48, 1)
        ]
    ]
    members = [Membership(name, scenario.pool) for name in names]
    feed = Feed.of(scenario.timezone, grid, first, names, kw, members, activations, weather, truths)
    for name in sorted(scenario.faults, key=list(FAULTS).index):
        feed = FAULTS[name](feed, rng)
    return feed


def _activation(order: Order, scenario: Scenario, names: list[str]) -> Activation:
    start = scenario.start + timedelta(hours=order.hours)
    return Activation(
        order.id,
        scenario.pool,
        start,
        start + timedelta(minutes=order.minutes),
        order.direction,
        lead_minutes=order.lead_minutes or None,
        rebound_minutes=order.rebound_minutes,
        households=None if order.homes is None else tuple(names[home] for home in order.homes),
    )


def _reached(order: Order, count: int, rng: np.random.Generator) -> Ints:
    homes = rng.permutation(count if order.homes is None else np.array(order.homes))
    return homes[: round(order.reach * len(homes))]


def _steer(offsets: Floats, order: Order, own: Window, homes: Ints, first: int) -> None:
    if not order.heating:
        return
    sign = sign_of(order.direction)
    offsets[own.origin - first : own.start - first, homes] = sign * _PREHEAT_C
    ranks = (np.arange(len(homes)) + 0.5) / max(len(homes), 1)
    delays = np.searchsorted(np.cumsum(order.release) / np.sum(order.release), ranks)
    for home, delay in zip(homes.tolist(), delays.tolist(), strict=True):
        offsets[own.start - first : own.end - first + delay, home] = _STEERED_C[order.direction]


def _run(
    homes: Homes, offsets: Floats, origins: set[int]
) -> tuple[Floats, Mapping[int, ThermalState]]:
    kw = np.empty(offsets.shape)
    state = homes.at_first
    states = {}
    for at, offset in enumerate(offsets):
        if at in origins:
            states[at] = state
        state, kw[at], _ = homes.run(state, at, offset)
    return kw, states


def _twin(homes: Homes, state: ThermalState, span: range) -> tuple[Floats, Floats]:
    """Net and heating kW had nothing been asked, from the same state and with the same luck."""
    net = []
    heating = []
    for at in span:
        state, net_kw, heating_kw = homes.run(state, at, 0.0)
        net.append(net_kw)
        heating.append(heating_kw)
    return np.array(net), np.array(heating)
