"""One pool's offers of each day, and their schedules."""

from collections.abc import Callable
from datetime import date, datetime
from itertools import islice
from zoneinfo import ZoneInfo

from msgspec import Struct

from operators.core.arrays import Floats
from operators.core.routing import Outgoing
from operators.core.store import PoolStore
from operators.devices.histories import DeviceHistories, Key
from operators.devices.prices import PriceLog
from operators.offers import gate, pooling
from operators.offers.making import offer
from operators.offers.market import Market
from operators.offers.models import MODELS
from schemas.devices import FlexOffer
from schemas.settings import PoolSettings
from schemas.units import DAY_SECONDS

_FORGET_DAYS = 180
# A pool whose last record is no older follows the wall clock, so that no quiet morning makes it
# miss the gate. Any other is a replay, or has ended.
_LIVE_DAYS = 7
# Each is about 0.2 s of work, for which plug-ins have to wait, and which slows the other stages.
_OFFERS_A_ROUND, _SCHEDULES_A_ROUND = 50, 2000


class _OfferDays(Struct):
    """Days are the ordinals of local dates."""

    reached: int = 0  # earlier formats have this day in place of `second`
    offered: int = 0
    second: float = 0.0  # that the records reach
    # While a day's offers are being made: that day, its pool's time, and the last device done.
    making: tuple[int, float, str] | None = None


class DailyOffers:
    """A day's offers go out once they are due, and no record from before that is waiting.

    `outdoor_c` gives the pool's weather for some hours since 1970.
    """

    def __init__(
        self,
        pool: str,
        store: PoolStore,
        settings: PoolSettings,
        histories: DeviceHistories,
        prices: PriceLog,
        outdoor_c: Callable[[range], Floats],
    ) -> None:
        self._pool = pool
        self._store = store
        self._settings = settings
        self._histories = histories
        self._prices = prices
        self._outdoor_c = outdoor_c
        self._zone = ZoneInfo(settings.timezone)
        self._days = store.get(_OfferDays, "device-days") or _OfferDays()
        if self._days.reached and not self._days.second:
            reached = date.fromordinal(self._days.reached)
            self._days.second = gate.midnight_of(reached, settings).timestamp()
        self._stamp = 0.0
        self._left: dict[str, list[Key]] | None = None
        self._tried: Market | None = None
        self.busy = False

    @property
    def second(self) -> float:
        return self._days.second

    @property
    def caught_up(self) -> bool:
        return not self.busy and self._next_day(self._days.second) is None

    def reach(self, moment: datetime, stamp: float) -> None:
        """Note the time of a record."""
        if moment.timestamp() > self._days.second:
            was_due = self._next_day(self._days.second)
            self._days.second = moment.timestamp()
            self._store.put(self._days, "device-days")
            if self._next_day(self._days.second) != was_due:
                self._stamp = stamp

    def flush(self, watermark: float) -> list[Outgoing]:
        now = self._days.second
        if 0 < watermark - now < _LIVE_DAYS * DAY_SECONDS:
            now = watermark
        if not self._days.making and self._stamp <= watermark and (day := self._next_day(now)):
            self._days.making = day, now, ""
        self.busy = self._days.making is not None
        if self._days.making is not None:
            return list(self._offer(*self._days.making))
        waiting = self._store.parts("unscheduled")
        return self._schedule() if waiting and self._prices.market is not self._tried else []

    def erase(self, name: str) -> None:
        """The offers that wait with its own are summed again."""
        self._store.drop("offered", name)
        for whole, *members in self._store.all(list[FlexOffer], "unscheduled"):
            if not (kept := [one for one in members if one.device != name]):
                self._store.drop("unscheduled", whole.id)
            elif len(kept) < len(members):
                self._store.put([pooling.summed(kept, whole.id), *kept], "unscheduled", whole.id)

    def _next_day(self, now: float) -> int | None:
        """One that has missed its gate is still offered, unless it is over."""
        moment = datetime.fromtimestamp(now, self._zone)
        day = max(self._days.offered + 1, moment.toordinal())
        return day if now and day <= gate.latest_due(moment, self._settings).toordinal() else None

    def _offer(self, ordinal: int, now: float, done: str) -> list[FlexOffer]:
        """Those of the next few devices, and after the last one their sums."""
        made = datetime.fromtimestamp(now, self._zone)
        if self._left is None:
            closed = self._histories.closed_readings(made.toordinal())
            self._left = {name: closed[name] for name in sorted(closed) if name > done}
        day_date = date.fromordinal(ordinal)
        outdoor_c = self._outdoor_c(gate.weather_hours(gate.midnight_of(day_date, self._settings)))
        day = gate.OfferDay.of(day_date, made, self._settings, self._prices.market, outdoor_c)
        names = list(islice(self._left, _OFFERS_A_ROUND))
        offers = [one for name in names if (one := self._offer_of(name, self._left.pop(name), day))]
        for one in offers:
            if one.slices:
                self._store.put(one, "offered", str(one.device))
        if self._left:
            self._days.making = ordinal, now, names[-1]
        else:
            offers += self._sum_up(day)
            self._days.offered = ordinal
            self._days.making = self._left = self._tried = None
        self._store.put(self._days, "device-days")
        return offers

    def _offer_of(self, name: str, closed: list[Key], day: gate.OfferDay) -> FlexOffer | None:
        history = self._histories.brought_up_to_date(name, closed)
        if history is None or 0 < history.last_second < day.seen_until - _FORGET_DAYS * DAY_SECONDS:
            self._histories.forget(name)
            return None
        model = MODELS[self._settings.offer_model]
        return offer(name, self._pool, history, day, lambda past: model(past)(past), self._settings)

    def _sum_up(self, day: gate.OfferDay) -> list[FlexOffer]:
        """The offers of days that are over wait for prices no longer."""
        for whole, *_ in self._store.all(list[FlexOffer], "unscheduled"):
            if whole.earliest_start.timestamp() < day.seen_until:
                self._store.drop("unscheduled", whole.id)
        groups = pooling.aggregate(
            self._store.all(FlexOffer, "offered"), f"{day.midnight:%Y-%m-%d}"
        )
        for key in self._store.parts("offered"):
            self._store.drop("offered", *key)
        for whole, members in groups:
            self._store.put([whole, *members], "unscheduled", whole.id)
        return [whole for whole, _ in groups]

    def _schedule(self) -> list[Outgoing]:
        """An offer waits for the spot prices of all its hours."""
        market = self._prices.market
        outgoing: list[Outgoing] = []
        for key in self._store.parts("unscheduled"):
            if len(outgoing) >= _SCHEDULES_A_ROUND:
                self.busy = True
                return outgoing
            whole, *members = self._store.get(list[FlexOffer], "unscheduled", *key) or []
            if schedules := pooling.priced(whole, market, self._settings, members):
                outgoing += schedules
                self._store.drop("unscheduled", whole.id)
        self._tried = market
        return outgoing
