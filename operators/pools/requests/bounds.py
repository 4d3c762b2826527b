"""The bounds that a pool's homes have sent: a log for each hour in which some start."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime
from operator import attrgetter

import msgspec
import numpy as np
from msgspec import Struct

from operators.core.store import PoolStore
from operators.planning.dispatch import HomeBounds
from schemas.inputs import ERROR_LEVELS, Bounds, Request
from schemas.limits import MAX_BOUNDS_DURATION
from schemas.units import DAY_SECONDS, HOUR_SECONDS

_CHUNK = 2000
# A last chunk smaller than this is extended, so that a trickle does not make countless keys.
_SMALL_CHUNK = 100
# A log is cleared of replaced bounds once it is so many times as long as after the last time.
_GROWTH = 3
_NORMAL = (np.nan,) * len(ERROR_LEVELS)


class _Log(Struct):
    chunks: int = 0
    tail: int = 0  # the entries in its last chunk
    entries: int = 0
    cleared: int = _CHUNK
    last_end: float = 0.0


class BoundsLog:
    """A chunk's key is its day, its hour and its number. Up to format 2 it was a day and a hash."""

    def __init__(self, store: PoolStore) -> None:
        self._store = store

    def add(self, batch: Iterable[Bounds]) -> None:
        by_hour: defaultdict[int, list[Bounds]] = defaultdict(list)
        for one in batch:
            by_hour[int(one.start.timestamp()) // HOUR_SECONDS].append(one)
        for hour, new in by_hour.items():
            log = self._log(hour)
            log.last_end = max(log.last_end, max(one.end for one in new).timestamp())
            self._append(hour, log, new)
            if log.entries > _GROWTH * log.cleared:
                self._clear(hour, log)
            self._store.put(log, "bounds-log", str(hour))

    def covering(self, request: Request) -> tuple[list[str], HomeBounds]:
        """A home counts if its bounds cover the whole request, and at their tightest."""
        by_home: defaultdict[str, list[Bounds]] = defaultdict(list)
        for one in _standing(self._near(request)):
            if one.start < request.end and one.end > request.start:
                by_home[one.household].append(one)
        names = sorted(name for name, own in by_home.items() if _covers(own, request))
        rows = [_tightest(by_home[name], request.kw > 0) for name in names]
        table = np.array(rows, np.float64).reshape(-1, 4 + len(ERROR_LEVELS))
        least, most, cost, std = table[:, :4].T.copy()
        return names, HomeBounds(least, most, cost, std, table[:, 4:])

    def erase(self, household: str) -> None:
        for key in self._store.parts("bounds"):
            # Few chunks have it, and to search one is far faster than to decode it.
            if household.encode() in bytes(self._store.get(msgspec.Raw, "bounds", *key) or b""):
                kept = [one for one in self._chunk(key) if one.household != household]
                self._store.put(kept, "bounds", *key)

    def drop_before(self, closed: datetime) -> None:
        """Bounds last a day at most."""
        first_day = closed.timestamp() // DAY_SECONDS - 1
        for key in self._store.parts("bounds"):
            if int(key[0]) < first_day:
                self._store.drop("bounds", *key)
        for (hour,) in self._store.parts("bounds-log"):
            if int(hour) // 24 < first_day:
                self._store.drop("bounds-log", hour)

    def _near(self, request: Request) -> Iterator[Bounds]:
        """All that may touch it, and all that may replace those, in their order."""
        start, end = request.start.timestamp(), request.end.timestamp()
        first = int(start - MAX_BOUNDS_DURATION.total_seconds()) // HOUR_SECONDS
        hours = range(first, int(end) // HOUR_SECONDS + 1)
        days = {hour // 24 for hour in hours}
        earlier = [
            key for key in self._store.parts("bounds") if len(key) == 2 and int(key[0]) in days
        ]
        for key in earlier:
            yield from self._chunk(key)
        for hour in hours:
            if (log := self._log(hour)).last_end > start or earlier:
                yield from self._entries(hour, log)

    def _append(self, hour: int, log: _Log, new: list[Bounds]) -> None:
        log.entries += len(new)
        if 0 < log.tail < _SMALL_CHUNK:
            log.chunks -= 1
            new = self._chunk(_key(hour, log.chunks)) + new
        for at in range(0, len(new), _CHUNK):
            self._store.put(chunk := new[at : at + _CHUNK], "bounds", *_key(hour, log.chunks))
            log.chunks += 1
            log.tail = len(chunk)

    def _clear(self, hour: int, log: _Log) -> None:
        standing = _standing(self._entries(hour, log))
        if len(standing) < log.entries:
            for number in range(log.chunks):
                self._store.drop("bounds", *_key(hour, number))
            log.chunks = log.tail = log.entries = 0
            self._append(hour, log, standing)
        log.cleared = max(len(standing), _CHUNK)

    def _log(self, hour: int) -> _Log:
        return self._store.get(_Log, "bounds-log", str(hour)) or _Log()

    def _entries(self, hour: int, log: _Log) -> Iterator[Bounds]:
        for number in range(log.chunks):
            yield from self._chunk(_key(hour, number))

    def _chunk(self, key: tuple[str, ...]) -> list[Bounds]:
        return self._store.get(list[Bounds], "bounds", *key) or []


def _key(hour: int, number: int) -> tuple[str, ...]:
    return str(hour // 24), str(hour), str(number)


def _standing(entries: Iterable[Bounds]) -> list[Bounds]:
    return list({(one.household, one.start): one for one in entries}.values())


def _covers(own: list[Bounds], request: Request) -> bool:
    reached = request.start
    for one in sorted(own, key=attrgetter("start")):
        if one.start <= reached:
            reached = max(reached, one.end)
    return reached >= request.end


def _tightest(own: list[Bounds], reducing: bool) -> tuple[float, ...]:
    """The bounds, the cost, and the error as a standard deviation and as quantiles."""
    least, most, dearest, widest = -np.inf, np.inf, -np.inf, own[0]
    for one in own:
        cost = one.reduce_cost_per_kwh if reducing else one.increase_cost_per_kwh
        dearest = max(dearest, one.cost_per_kwh if cost is None else cost)
        least = max(least, one.min_kw)
        most = min(most, one.max_kw)
        if one.error_std_kw > widest.error_std_kw:
            widest = one
    return least, most, dearest, widest.error_std_kw, *(widest.error_quantiles_kw or _NORMAL)
