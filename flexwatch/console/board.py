"""All that the console shows, kept in a temporary SQLite file, since shares come in millions."""

import sqlite3
import threading
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any, TypeVar, get_args
from zoneinfo import ZoneInfo

import msgspec
from msgspec.structs import asdict, replace

from flexwatch.console.api import (
    ActivationPage,
    ActivationQuery,
    ActivationSummary,
    Paged,
    PoolPage,
    PoolQuery,
    PoolSummary,
    Revision,
    ShareQuery,
)
from flexwatch.console.summary import summary_of
from flexwatch.report.sentences import OVERDUE
from operators.settlement.shares import hidden
from schemas.inputs import alias_of
from schemas.outputs import (
    Detection,
    DetectionKind,
    Erased,
    HouseholdShare,
    Settlement,
    Verification,
)
from schemas.settings import Settings
from schemas.status import ActivationState, PoolStatus, waits_for

T = TypeVar("T")

# The cache is 64 MB, which holds the summaries of 100,000 activations.
_TABLES = """
PRAGMA cache_size = -65536;
CREATE TABLE states (activation TEXT PRIMARY KEY, record BLOB);
CREATE TABLE verifications (activation TEXT, revision INT, record BLOB);
CREATE UNIQUE INDEX one_verification ON verifications (activation, revision);
CREATE TABLE settlements (activation TEXT, revision INT, record BLOB);
CREATE UNIQUE INDEX one_settlement ON settlements (activation, revision);
CREATE TABLE detections (activation TEXT, at REAL, kind TEXT, record BLOB);
CREATE UNIQUE INDEX one_detection ON detections (activation, at, kind);
CREATE TABLE shares (activation TEXT, revision INT, household TEXT, kwh REAL, record BLOB);
CREATE UNIQUE INDEX one_share ON shares (activation, revision, household);
CREATE INDEX shares_in_order ON shares (activation, revision, kwh DESC, household);
CREATE TABLE pools (pool TEXT PRIMARY KEY, folded TEXT, troubled INT, held INT, record BLOB);
CREATE TABLE summaries (
    activation TEXT PRIMARY KEY, pool TEXT, folded TEXT, state TEXT, verdict TEXT, day TEXT,
    start REAL, due REAL, unknown INT, delivering REAL, record BLOB
);
CREATE INDEX by_start ON summaries (start, activation);
CREATE INDEX by_pool ON summaries (pool, start);
CREATE INDEX by_state ON summaries (state, start);
"""
_encode = msgspec.json.Encoder().encode


class Board:
    """One thread adds records while others read. A repeat changes nothing."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        # SQLite deletes a database with an empty name when it is closed.
        self._db = sqlite3.connect("", check_same_thread=False)
        self._db.executescript(_TABLES)
        self._lock = threading.RLock()
        self._erased: set[str] = set()

    def add(self, records: Iterable[object]) -> None:
        with self._lock, self._db:
            changed = {name for record in records if (name := self._store(record))}
            for name in changed:
                self._summarise(name)

    def clear(self) -> None:
        with self._lock, self._db:
            tables = self._db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
            for (table,) in tables.fetchall():
                self._db.execute(f"DELETE FROM {table}")

    def pools(self, query: PoolQuery) -> PoolPage:
        tests: dict[str, object] = {"instr(folded, ?)": query.q.casefold() or None}
        tests["troubled = ?"] = query.troubled or None
        statuses, total = self._page(PoolStatus, "pools", tests, "pool", query)
        return PoolPage([self._pool_summary(one) for one in statuses], total)

    def pool(self, name: str) -> PoolStatus | None:
        return next(iter(self._select(PoolStatus, "pools WHERE pool = ?", name)), None)

    def held_pools(self) -> list[PoolStatus]:
        return self._select(PoolStatus, "pools WHERE held ORDER BY pool")

    def activations(self, query: ActivationQuery, now: datetime) -> ActivationPage:
        tests = {
            "instr(folded, ?)": query.q.casefold() or None,
            "pool = ?": query.pool,
            "state = ?": query.state,
            "verdict = ?": query.verdict,
            "day >= ?": query.first and query.first.isoformat(),
            "day <= ?": query.last and query.last.isoformat(),
            "(unknown OR due < ?)": (now - OVERDUE).timestamp() if query.troubled else None,
        }
        return self._summaries(tests, "start DESC, activation DESC", query)

    def running(self, most: int) -> ActivationPage:
        """Those that are furthest from their promise come first."""
        tests = {"state IN (?, 'rebound')": "running"}
        order = "state DESC, delivering NULLS LAST, start, activation"
        return self._summaries(tests, order, Paged(limit=most))

    def awaited(self, most: int) -> ActivationPage:
        tests = {"state IN (?, 'ended') AND NOT unknown": "scheduled"}
        return self._summaries(tests, "start, activation", Paged(limit=most))

    def latest_results(self, most: int) -> ActivationPage:
        tests = {"state IN (?, 'final')": "provisional"}
        return self._summaries(tests, "start DESC, activation DESC", Paged(limit=most))

    def summary(self, name: str) -> ActivationSummary | None:
        return next(iter(self._summaries({"activation = ?": name}, "1", Paged()).activations), None)

    def state(self, name: str) -> ActivationState | None:
        return next(iter(self._select(ActivationState, "states WHERE activation = ?", name)), None)

    def revisions(self, name: str, most: int = -1) -> list[Revision]:
        newest = "WHERE activation = ? ORDER BY revision DESC LIMIT ?"
        paid = self._select(Settlement, "settlements WHERE activation = ?", name)
        by_revision = {one.revision: one for one in paid}
        records = self._select(Verification, f"verifications {newest}", name, most)
        return [Revision(one, by_revision.get(one.revision)) for one in records]

    def detections(self, name: str) -> list[Detection]:
        found = self._select(Detection, "detections WHERE activation = ?", name)
        return sorted(found, key=lambda one: (one.at, get_args(DetectionKind).index(one.kind)))

    def shares(
        self, name: str, revision: int, query: ShareQuery
    ) -> tuple[list[HouseholdShare], int]:
        """The largest response comes first. An erased household is neither named nor found."""
        if query.household is not None and alias_of(query.household) in self._erased:
            return [], 0
        tests = {"activation = ?": name, "revision = ?": revision, "household = ?": query.household}
        shares, total = self._page(HouseholdShare, "shares", tests, "kwh DESC, household", query)
        return [hidden(one, self._erased) for one in shares], total

    def _store(self, record: object) -> str | None:
        """Returns the activation whose summary it bears on."""
        match record:
            case HouseholdShare():
                key = record.activation, record.revision, record.household
                self._put("shares", *key, record.response_kwh, record)
            case Detection(activation=str()):
                self._put(
                    "detections", record.activation, record.at.timestamp(), record.kind, record
                )
            case PoolStatus():
                troubled = bool(record.held or record.silent_meters or record.rejected_meters)
                self._put(
                    "pools",
                    record.pool,
                    record.pool.casefold(),
                    troubled,
                    bool(record.held),
                    record,
                )
            case Erased():
                self._erased.add(record.alias)
            case ActivationState():
                self._put("states", record.activation, record)
                return record.activation
            case Verification() | Settlement():
                table = "verifications" if isinstance(record, Verification) else "settlements"
                self._put(table, record.activation, record.revision, record)
                return record.activation
        return None

    def _summarise(self, name: str) -> None:
        standing = next(iter(self.revisions(name, most=1)), None)
        if (one := summary_of(self.state(name), standing, self._settings)) is None:
            return
        delivering = None
        if one.promised_kw and one.delivered_kw is not None:
            delivering = one.delivered_kw / one.promised_kw
        self._put(
            "summaries",
            *(name, one.pool, f"{name}\n{one.pool}".casefold(), one.state, one.verdict),
            one.start.astimezone(ZoneInfo(one.timezone)).date().isoformat(),
            *(one.start.timestamp(), one.due and one.due.timestamp()),
            *(one.waiting_for == "unknown_pool", delivering, one),
        )

    def _pool_summary(self, status: PoolStatus) -> PoolSummary:
        [(count,)] = self._rows("SELECT count(*) FROM summaries WHERE pool = ?", status.pool)
        return PoolSummary(activations=count, **asdict(status))

    def _summaries(self, tests: dict[str, Any], order: str, page: Paged) -> ActivationPage:
        found, total = self._page(ActivationSummary, "summaries", tests, order, page)
        held = {one.pool for one in self.held_pools()}
        return ActivationPage(
            [replace(one, waiting_for=waits_for(one, held)) for one in found], total
        )

    def _page(
        self, kind: type[T], table: str, tests: dict[str, Any], order: str, page: Paged
    ) -> tuple[list[T], int]:
        """`tests` have one parameter each, and count unless its value is None."""
        given = {test: value for test, value in tests.items() if value is not None}
        source = f"{table} WHERE {' AND '.join(['1', *given])}"
        with self._lock:
            [(total,)] = self._rows(f"SELECT count(*) FROM {source}", *given.values())
            rest = f"{source} ORDER BY {order} LIMIT ? OFFSET ?"
            return self._select(kind, rest, *given.values(), page.limit, page.offset), total

    def _put(self, table: str, *values: object) -> None:
        """The last value is the record."""
        places = ", ".join("?" * len(values))
        self._db.execute(
            f"REPLACE INTO {table} VALUES ({places})", (*values[:-1], _encode(values[-1]))
        )

    def _select(self, kind: type[T], rest: str, *values: object) -> list[T]:
        rows = self._rows(f"SELECT record FROM {rest}", *values)
        return [msgspec.json.decode(record, type=kind) for (record,) in rows]

    def _rows(self, query: str, *values: object) -> Sequence[Any]:
        with self._lock:
            return self._db.execute(query, values).fetchall()
