"""Sum a pool's offers, schedule the sum, and split that back so that every offer is kept."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import timedelta

import numpy as np

from operators.core.arrays import Floats, Ints, filled, ratio
from operators.offers.market import Market
from schemas.devices import FlexOffer, Schedule, Slice
from schemas.settings import PoolSettings
from schemas.units import HOUR_SECONDS

_HOUR = timedelta(hours=1)
_MOST_MEMBERS = 2000


def amount_flexibility(offer: FlexOffer) -> float:
    return sum(one.max_kwh - one.min_kwh for one in offer.slices)


def hours_of(offer: FlexOffer) -> Ints:
    """The hours since 1970 in which it can run."""
    first = int(offer.earliest_start.timestamp()) // HOUR_SECONDS
    return first + np.arange(_delays(offer) + len(offer.slices))


def aggregate(offers: Sequence[FlexOffer], day: str) -> list[tuple[FlexOffer, list[FlexOffer]]]:
    """Offers with the same earliest and latest start are summed, so no flexibility is lost."""
    groups: defaultdict[tuple[object, ...], list[FlexOffer]] = defaultdict(list)
    for one in (one for one in offers if one.slices):
        groups[one.earliest_start, one.latest_start].append(one)
    parts = [
        group[at : at + _MOST_MEMBERS]
        for _, group in sorted(groups.items())
        for at in range(0, len(group), _MOST_MEMBERS)
    ]
    return [
        (summed(part, f"{part[0].pool}/{day}/{number}"), part)
        for number, part in enumerate(parts, 1)
    ]


def priced(
    offer: FlexOffer, market: Market, settings: PoolSettings, members: Sequence[FlexOffer] = ()
) -> list[Schedule]:
    """Its schedule and then those of its members, or none while an hour lacks a spot price."""
    hours = hours_of(offer)
    if np.isnan(spot := market.at(market.spot, hours)).any():
        return []
    premium = market.premium(hours)
    plan = schedule(offer, spot, premium, market.late_price(int(hours[0]), settings))
    return [plan, *split(offer, plan, members, spot, premium)]


def schedule(offer: FlexOffer, spot: Floats, premium: Floats, late_price: float = 0.0) -> Schedule:
    """The start with the most expected saving. Prices are for `hours_of(offer)`.

    One that comes too late saves nothing, and costs `late_price` for each kWh.
    The energy in all is the middle of the offer's, and goes to the cheapest hours first.
    """
    least, most = _bounds(offer, len(offer.slices))
    options = []
    for delay in range(_delays(offer) + 1):
        order = np.argsort((spot + premium)[delay:][: len(least)], kind="stable")
        room = (most - least)[order]
        kwh = least.copy()
        kwh[order] += filled(room, room.sum() / 2)
        options.append(_scheduled(offer, delay, kwh, spot, premium))

    def gain(one: Schedule) -> float:
        saving = one.spot_saving + one.regulating_saving
        return one.comfort * saving - (1 - one.comfort) * late_price * sum(one.kwh)

    return max(options, key=gain)


def split(
    whole: FlexOffer, plan: Schedule, members: Sequence[FlexOffer], spot: Floats, premium: Floats
) -> list[Schedule]:
    """Every member starts with the sum, and goes as far into its own range as the sum does."""
    least, most = _bounds(whole, len(whole.slices))
    share = ratio(np.array(plan.kwh) - least, most - least, 0.0)
    delay = (plan.start - whole.earliest_start) // _HOUR
    parts = []
    for member in members:
        low, high = _bounds(member, len(member.slices))
        kwh = np.clip(low + share[: len(low)] * (high - low), low, high)
        parts.append(_scheduled(member, delay, kwh, spot, premium))
    return parts


def _delays(offer: FlexOffer) -> int:
    return (offer.latest_start - offer.earliest_start) // _HOUR


def _bounds(offer: FlexOffer, length: int) -> Floats:
    """The least and the most kWh of each slice, padded to `length`."""
    table = np.zeros((2, length))
    table[:, : len(offer.slices)] = np.array([(one.min_kwh, one.max_kwh) for one in offer.slices]).T
    return table


def summed(members: Sequence[FlexOffer], name: str) -> FlexOffer:
    length = max(len(one.slices) for one in members)
    tables = np.array([_bounds(one, length) for one in members])
    sizes = tables.sum(axis=(1, 2)) + 1e-9
    least, most = tables.sum(axis=0).tolist()
    return FlexOffer(
        id=name,
        pool=members[0].pool,
        earliest_start=members[0].earliest_start,
        latest_start=members[0].latest_start,
        slices=tuple(map(Slice, least, most)),
        comfort=tuple(np.average([one.comfort for one in members], 0, sizes).round(3).tolist()),
        probability=round(float(np.average([one.probability for one in members], 0, sizes)), 3),
        members=tuple(one.id for one in members),
    )


def _scheduled(
    offer: FlexOffer, delay: int, kwh: Floats, spot: Floats, premium: Floats
) -> Schedule:
    unchanged = _bounds(offer, len(kwh)).mean(axis=0)
    on_spot, on_regulation = (
        round(float(unchanged @ prices[: len(kwh)] - kwh @ prices[delay:][: len(kwh)]), 6) + 0.0
        for prices in (spot, premium)
    )
    return Schedule(
        offer=offer.id,
        pool=offer.pool,
        device=offer.device,
        start=offer.earliest_start + delay * _HOUR,
        kwh=tuple(kwh.tolist()),
        spot_saving=on_spot,
        regulating_saving=on_regulation,
        comfort=offer.comfort[delay],
    )
