"""Play a vehicle's past charges as plug-ins, and score their schedules."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from operators.core.arrays import Floats, filled
from operators.core.rounding import rounded
from operators.offers.charging import schedule_charge
from operators.offers.hindsight import Hindsight
from operators.offers.history import History
from operators.offers.stay import expected_stay
from schemas.devices import DEFAULT_POOL, Charge, PlugIn, Schedule
from schemas.units import HOUR_SECONDS

# Less than this is rounding.
_SHORT_KWH = 0.001


class PlugInScore(Struct, frozen=True):
    """`late` is the share of charges that end short. Those save nothing.

    `of_perfect` is the spot saving as a share of that with perfect foresight.
    """

    of_perfect: float | None
    late: float
    late_expected: float
    charges: int
    spot_saving: float
    perfect_spot_saving: float


@dataclass(frozen=True)
class PlayedCharge:
    """`kwh` is what the vehicle took under its `schedule`, by clock hour from its plug-in."""

    charge: Charge
    schedule: Schedule
    kwh: Floats
    saving: float
    perfect_saving: float

    @property
    def late(self) -> bool:
        return bool(self.kwh.sum() < self.charge.kwh - _SHORT_KWH)


def play_charges(
    charges: Sequence[Charge], prices: Hindsight
) -> Iterator[tuple[PlayedCharge, PlayedCharge]]:
    """One household's: each with its departure and energy declared, and with both forecast.

    A charge whose hours of charging at once have no price is left out.
    """
    history = History("vehicle")
    unseen = sorted(charges, key=lambda one: one.plug_out, reverse=True)
    for charge in sorted(charges, key=lambda one: one.plug_in):
        while unseen[-1].plug_out <= charge.plug_in:
            history.add_charges([unseen.pop()])
        bare = PlugIn(charge.household, charge.plug_in)
        full = replace(bare, departure=charge.plug_out, kwh=charge.kwh)
        market, pool = prices.known(charge.plug_in), charge.pool or DEFAULT_POOL
        # The records do not have the power. It is what was known, or more if this charge needed it.
        stay = expected_stay(full, history, ZoneInfo(prices.settings.timezone))
        schedules = (
            schedule_charge(one, pool, history, market, prices.settings) for one in (full, bare)
        )
        declared, forecast = (stay and _played(charge, one, stay.kw, prices) for one in schedules)
        if declared and forecast:
            yield declared, forecast


def score_charges(played: Sequence[PlayedCharge]) -> PlugInScore:
    saving = sum(one.saving for one in played if not one.late)
    perfect = sum(one.perfect_saving for one in played)
    return PlugInScore(
        of_perfect=rounded(saving / perfect) if perfect > 1e-9 else None,
        late=round(float(np.mean([one.late for one in played])), 4),
        late_expected=round(1 - float(np.mean([one.schedule.comfort for one in played])), 4),
        charges=len(played),
        spot_saving=rounded(saving),
        perfect_spot_saving=rounded(perfect),
    )


def _played(
    charge: Charge, schedule: Schedule, kw: float, prices: Hindsight
) -> PlayedCharge | None:
    arrives, leaves, start, free_from = (
        (one or charge.plug_in).timestamp() / HOUR_SECONDS
        for one in (charge.plug_in, charge.plug_out, schedule.start, schedule.free_from)
    )
    hours = np.arange(int(arrives), int(leaves) + 1)

    def room_from(begin: float) -> Floats:
        return np.asarray(
            kw * np.maximum(np.minimum(hours + 1, leaves) - np.maximum(hours, begin), 0)
        )

    room, need = room_from(arrives), np.array(charge.kwh)
    limits = np.pad(schedule.kwh, (int(start) - hours[0], len(hours)))[: len(hours)]
    taken = filled(np.minimum(room, limits + room_from(free_from)), need)
    at_once = filled(room, need)
    market = prices.actual(charge.plug_in)
    spot = market.at(market.spot, hours)
    if np.isnan(spot[at_once + taken > 0]).any():
        return None
    cheapest = np.argsort(spot, kind="stable")
    spot = np.nan_to_num(spot)
    least = filled(room[cheapest], need) @ spot[cheapest]
    cost = at_once @ spot
    return PlayedCharge(charge, schedule, taken, float(cost - taken @ spot), float(cost - least))
