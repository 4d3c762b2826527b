"""A home's energy program (Danner et al. 2021): its schedule, and the flexibility around it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from operators.core.arrays import Floats, Ints
from operators.planning.program import LinearTerms, Program

# A later objective may cost an earlier one this much, so that rounding leaves it a solution.
_SLACK = 1e-5
# Proving that a tie-breaker is within less of its optimum is what takes a solver longest.
_LATER_GAP = 0.01


@dataclass(frozen=True)
class Battery:
    kw: float = 9.0
    kwh: float = 12.0
    efficiency: float = 0.9  # each way
    initial_kwh: float = 1.2


@dataclass(frozen=True)
class VehicleStay:
    """A vehicle that is plugged in from slot `first` up to `stop`. Energies are what it stores."""

    first: int
    stop: int
    needed_kwh: float
    room_kwh: float
    min_kw: float = 1.4
    max_kw: float = 11.0
    efficiency: float = 0.9


@dataclass(frozen=True)
class Home:
    """Unless `battery_trades`, the battery neither charges from the grid nor feeds it."""

    load_kw: Floats
    pv_kw: Floats
    price_per_kwh: Floats
    hours: float = 0.25
    battery: Battery = Battery()
    charges: Sequence[VehicleStay] = ()
    import_kw: float = 20.0
    export_kw: float = 20.0
    battery_trades: bool = False


@dataclass(frozen=True)
class HomeSchedule:
    """`objectives` are cost, block charging, peak shaving and reserve, as far as solved."""

    grid_kw: Floats
    battery_kw: Floats  # positive is charging
    stored_kwh: Floats
    vehicles_kw: Floats  # a row for each charge
    objectives: tuple[float, ...]
    self_consumption: float  # the share of PV that is not exported
    autarchy: float  # the share of consumption that is not imported


@dataclass(frozen=True)
class PowerRange:
    """How far the grid load of one slot can move from the schedule. Positive is less load."""

    min_kw: float
    max_kw: float


def schedule(home: Home, objectives: int = 4) -> HomeSchedule:
    """Solve the objectives in order, each within the optimum of those before."""
    model = _HomeProgram(home)
    reached = list[float]()
    for objective in (model.cost, model.blocks, model.peaks, model.reserve)[:objectives]:
        terms = objective()
        solved = model.program.minimise(terms, _LATER_GAP if reached else 1e-6)
        if terms:
            model.program.total(terms, high=solved.objective + _SLACK)
        reached.append(solved.objective)
    values = solved.values
    grid = values[model.grid]
    vehicles = values[model.vehicles]
    used = float(home.load_kw.sum() + vehicles.sum())
    made = float(home.pv_kw.sum())
    return HomeSchedule(
        grid_kw=grid,
        battery_kw=values[model.charging] - values[model.discharging],
        stored_kwh=values[model.stored[1:]],
        vehicles_kw=vehicles,
        objectives=tuple(reached),
        self_consumption=max(1 - float(np.maximum(-grid, 0).sum()) / made, 0.0) if made else 1.0,
        autarchy=max(1 - float(np.maximum(grid, 0).sum()) / used, 0.0) if used else 1.0,
    )


def flexibility(home: Home, planned: HomeSchedule, slots: range) -> PowerRange:
    """The change that the home can hold through these slots. For this the battery may trade."""
    model = _HomeProgram(replace(home, battery_trades=True))
    change = model.program.variables(1, -np.inf)
    model.program.each([(1, model.grid[slots]), (1, change)], *[planned.grid_kw[slots]] * 2)
    least, most = (sign * model.program.minimise([(sign, change)]).objective for sign in (1, -1))
    return PowerRange(min(least, 0.0), max(most, 0.0))


def cost_of(home: Home, planned: HomeSchedule, slots: range, kw: float) -> float:
    """What delivering `kw` through these slots adds to the home's cost."""
    model = _HomeProgram(replace(home, battery_trades=True))
    cost = model.cost()
    before = model.program.minimise(cost).objective
    model.program.each([(1, model.grid[slots])], *[planned.grid_kw[slots] - kw] * 2)
    return max(model.program.minimise(cost).objective - before, 0.0)


class _HomeProgram:
    def __init__(self, home: Home) -> None:
        self.home = home
        self.program = Program()
        battery = home.battery
        program = self.program
        slots = len(home.load_kw)
        self.grid = program.variables(slots, -home.export_kw, home.import_kw)
        self.vehicles = np.array([self._vehicle(one) for one in home.charges], int).reshape(
            -1, slots
        )
        self.charging, self.discharging = (
            program.variables(slots, 0, battery.kw) for _ in range(2)
        )
        first = np.arange(slots + 1) == 0
        full = np.where(first, battery.initial_kwh, battery.kwh)
        self.stored = program.variables(slots + 1, first * battery.initial_kwh, full)
        feeding = program.variables(slots, 0, 1, whole=True)
        program.each([(1, self.charging), (battery.kw, feeding)], high=battery.kw)
        program.each([(1, self.discharging), (-battery.kw, feeding)], high=0)
        flows = [
            (-home.hours * battery.efficiency, self.charging),
            (home.hours / battery.efficiency, self.discharging),
        ]
        program.each([(1, self.stored[1:]), (-1, self.stored[:-1]), *flows], 0, 0)
        drawn: LinearTerms = [(-1, one) for one in (self.charging, *self.vehicles)]
        net = home.load_kw - home.pv_kw
        program.each([(1, self.grid), (1, self.discharging), *drawn], net, net)
        if not home.battery_trades and battery.kw:
            # So the home exports while the battery charges, and imports while it discharges.
            program.each([(1, self.grid), (-home.import_kw, feeding)], high=0)
            program.each([(1, self.grid), (-home.export_kw, feeding)], low=-home.export_kw)

    def _vehicle(self, charge: VehicleStay) -> Ints:
        program = self.program
        slots = np.arange(len(self.home.load_kw))
        present = (slots >= charge.first) & (slots < charge.stop)
        kw = program.variables(len(slots), 0, charge.max_kw * present)
        on = program.variables(len(slots), 0, present, whole=True)
        program.each([(1, kw), (-charge.max_kw, on)], high=0)
        program.each([(1, kw), (-charge.min_kw, on)], low=0)
        program.total(
            [(self.home.hours * charge.efficiency, kw)], charge.needed_kwh, charge.room_kwh
        )
        return kw

    def cost(self) -> LinearTerms:
        """What is bought, less what is stored at the mean price. Export earns nothing."""
        home = self.home
        mean = float(self.home.price_per_kwh.mean())
        bought = self.program.variables(len(self.grid))
        self.program.each([(1, bought), (-1, self.grid)], low=0)
        worth = mean * home.battery.efficiency**2
        terms: LinearTerms = [(home.hours * home.price_per_kwh, bought)]
        terms += [(np.array([worth, -worth]), self.stored[[0, -1]])]
        pairs = zip(home.charges, self.vehicles, strict=True)
        return terms + [(-mean * home.hours * charge.efficiency, kw) for charge, kw in pairs]

    def blocks(self) -> LinearTerms:
        return [(1, self._size([(1, kw[1:]), (-1, kw[:-1])], len(kw) - 1)) for kw in self.vehicles]

    def peaks(self) -> LinearTerms:
        return [(1, self._highest(1, self.grid)), (1, self._highest(-1, self.grid))]

    def reserve(self) -> LinearTerms:
        battery = self.home.battery
        if not (battery.kw and battery.kwh):
            return []
        off_half = self.program.variables(1)
        for sign in (1, -1):
            mean = (sign / len(self.grid), self.stored[1:])
            self.program.total([(1, off_half), mean], low=sign * battery.kwh / 2)
        powers = (self._highest(1, one) for one in (self.charging, self.discharging))
        return [*((1 / (2 * battery.kw), one) for one in powers), (2 / battery.kwh, off_half)]

    def _highest(self, sign: int, variables: Ints) -> Ints:
        top = self.program.variables(1, -np.inf)
        self.program.each([(1, top), (-sign, variables)], low=0)
        return top

    def _size(self, terms: LinearTerms, count: int) -> Ints:
        up = self.program.variables(count)
        down = self.program.variables(count)
        self.program.each([*terms, (-1, up), (1, down)], 0, 0)
        return np.concatenate([up, down])
