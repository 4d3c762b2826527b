"""The report of `flexwatch offers`."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from math import ceil
from zoneinfo import ZoneInfo

import numpy as np
from markupsafe import Markup
from msgspec import Struct

from flexwatch.report.page import render
from flexwatch.report.plots import BLUE, figure, svg
from operators.core.arrays import Floats
from operators.offers.charge_scores import PlayedCharge
from operators.offers.gate import midnight_of
from operators.offers.pooling import amount_flexibility
from operators.offers.results import OfferResults
from schemas.devices import FlexOffer, Schedule
from schemas.units import HOUR_SECONDS

_MOST_ROWS = 15
# A strip shows so many hours: a day, and the night and the day that its offers may wait for.
_HOURS = 48
_HOUR = timedelta(hours=1)


class Strip(Struct):
    """Hours count from a local midnight. `hours` has each that draws energy, and its share."""

    first: float
    stop: float
    hours: list[tuple[int, float]]

    @classmethod
    def of(
        cls, midnight: datetime, span: Sequence[datetime], start: datetime, kwh: Floats
    ) -> "Strip":
        first, stop, begins = (
            (one.timestamp() - midnight.timestamp()) / HOUR_SECONDS for one in (*span, start)
        )
        drawn = np.flatnonzero(kwh > 1e-3).tolist()
        hours = [(int(begins) + at, float(kwh[at] / kwh.max())) for at in drawn]
        return cls(first, min(stop, _HOURS), [one for one in hours if one[0] < _HOURS])


def offers_report(result: OfferResults) -> str:
    def bars(label: str, field: str) -> Markup:
        made, axes = figure(label, height=2.2)
        values = [getattr(score, field) or 0.0 for score in result.scores.values()]
        axes.bar(range(len(values)), values, 0.5, color=BLUE)
        axes.set_xticks(range(len(values)), list(result.scores), parse_math=False)
        return svg(made)

    fields = {
        "error (FAE)": "fae",
        "PR area, hourly": "pr_area_hourly",
        "spot saving": "spot_saving",
    }
    settings = result.prices.settings
    day, offers = _fullest_day(result.offers)
    midnight = midnight_of(day, settings)
    schedules = {one.offer: one for one in result.schedules}
    rows = [(one, schedules.get(one.id)) for one in offers]
    latest = {one.device: one for one in result.offers}.values()
    pairs = sorted(zip(*result.played.values(), strict=True), key=lambda one: one[0].charge.plug_in)
    return render(
        "offers.html",
        result=result,
        zone=settings.timezone,
        strip_hours=_HOURS,
        day=day,
        count=len(rows),
        flexible_kwh=sum(map(amount_flexibility, offers)),
        offers=[(*row, _offer_strip(midnight, *row)) for row in rows[:_MOST_ROWS]],
        day_plots=_day_plots(result, midnight, [(one, plan) for one, plan in rows if plan]),
        charges=[
            [(one, _charge_strip(one, result)) for one in pair]
            for pair in pairs[:: ceil(len(pairs) / _MOST_ROWS) or 1]
        ],
        plots=[bars(*pair) for pair in fields.items()] if result.scores else [],
        reasons=Counter(one.reason for one in latest if one.reason),
    )


def _fullest_day(offers: Sequence[FlexOffer]) -> tuple[date, list[FlexOffer]]:
    """The latest of those with the most offers, with the likeliest offer first."""
    by_day: defaultdict[date, list[FlexOffer]] = defaultdict(list)
    for one in (one for one in offers if one.slices):
        by_day[date.fromisoformat(one.id.rpartition("/")[2])].append(one)
    day = max(by_day, key=lambda day: (len(by_day[day]), day), default=date(2000, 1, 1))
    return day, sorted(by_day[day], key=lambda one: -one.probability)


def _middle(offer: FlexOffer) -> Floats:
    return np.array([(one.min_kwh + one.max_kwh) / 2 for one in offer.slices])


def _offer_strip(midnight: datetime, offer: FlexOffer, plan: Schedule | None) -> Strip:
    span = offer.earliest_start, offer.latest_start + len(offer.slices) * _HOUR
    if plan is None:
        return Strip.of(midnight, span, offer.earliest_start, np.zeros(0))
    return Strip.of(midnight, span, plan.start, np.array(plan.kwh))


def _charge_strip(played: PlayedCharge, result: OfferResults) -> Strip:
    settings, charge = result.prices.settings, played.charge
    midnight = midnight_of(charge.plug_in.astimezone(ZoneInfo(settings.timezone)).date(), settings)
    return Strip.of(midnight, (charge.plug_in, charge.plug_out), charge.plug_in, played.kwh)


def _day_plots(
    result: OfferResults, midnight: datetime, rows: Sequence[tuple[FlexOffer, Schedule]]
) -> list[Markup]:
    """The expected load of a day's offers, as it comes and as scheduled; and the prices."""
    if not rows:
        return []
    hours = int(midnight.timestamp()) // HOUR_SECONDS + np.arange(_HOURS)
    loads = np.zeros((2, _HOURS))
    for offer, plan in rows:
        runs = (offer.earliest_start, _middle(offer)), (plan.start, np.array(plan.kwh))
        for load, (start, kwh) in zip(loads, runs, strict=True):
            delay = int(start.timestamp()) // HOUR_SECONDS - hours[0]
            load += offer.probability * np.pad(kwh, (delay, _HOURS))[:_HOURS]
    market = result.prices.actual(midnight)
    plots = []
    for label, series in (
        ("expected kW", {"at the earliest start": loads[0], "as scheduled": loads[1]}),
        ("spot price a MWh", {"": 1000 * market.at(market.spot, hours)}),
    ):
        made, axes = figure(label, height=2.0)
        for (name, values), colour in zip(series.items(), ("grey", BLUE), strict=False):
            axes.stairs(values, baseline=None, color=colour, linewidth=1.8, label=name)
        ticks = range(0, _HOURS + 1, 6)
        axes.set_xticks(ticks, [f"{one % 24:02}:00" for one in ticks])
        if len(series) > 1:
            axes.legend(frameon=False)
        plots.append(svg(made))
    return plots
