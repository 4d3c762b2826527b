"""The tables: bringing them up to date, and writing records so that a repeat changes nothing."""

import logging
from collections.abc import Sequence
from importlib import resources
from typing import Any

import msgspec
import psycopg
from psycopg import sql
from psycopg.types.json import Jsonb

from schemas.outputs import OUTPUTS
from schemas.settings import UnusableError
from streams.sink.connection import Connection
from streams.sink.erasure import erase, stored_aliases, without_erased

log = logging.getLogger(__name__)

# For each topic, the columns that identify a row. A later record replaces it, unless they clash.
PRIMARY_KEYS = {
    "pool-intervals": ("pool", "start"),
    "detections": ("pool", "at", "kind", "activation"),
    "verifications": ("activation", "revision"),
    "settlements": ("activation", "revision"),
    "shares": ("activation", "revision", "household"),
    "erased": ("alias",),
}
# For these topics, the columns in which a later record must agree with the row. All of an issued
# revision must, which is written as none. A share that is worked out again replaces the row.
_MUST_AGREE: dict[str, tuple[str, ...]] = {
    "verifications": (),
    "settlements": (),
    "shares": ("pool",),
}


def migrate(connection: Connection) -> None:
    """Apply the numbered files that the database has not had yet, all or none."""
    files = resources.files("streams.sink").joinpath("migrations").iterdir()
    steps = {int(file.name.partition("_")[0]): file for file in files if file.name.endswith(".sql")}
    with connection.transaction():
        connection.execute(
            "CREATE TABLE IF NOT EXISTS migrations "
            "(version integer PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now())"
        )
        applied = {version for (version,) in connection.execute("SELECT version FROM migrations")}
        if later := applied - steps.keys():
            raise UnusableError(f"the database has migration {max(later)}: upgrade flexwatch")
        for version in sorted(steps.keys() - applied):
            connection.execute(steps[version].read_bytes())
            connection.execute("INSERT INTO migrations (version) VALUES (%s)", [version])


class TopicTable:
    """The table of one topic. It takes the fields that it has a column for."""

    def __init__(self, connection: Connection, topic: str) -> None:
        self._connection = connection
        self._decoder = msgspec.json.Decoder(OUTPUTS[topic])
        name = topic.replace("-", "_")
        described = connection.execute(
            "SELECT attname FROM pg_attribute WHERE attrelid = %s::regclass AND attnum > 0 "
            "AND NOT attisdropped AND attgenerated = '' ORDER BY attnum",
            [name],
        )
        self._columns = [column for (column,) in described]
        names = list(map(sql.Identifier, self._columns))
        updates = sql.SQL(", ").join(sql.SQL("{0} = excluded.{0}").format(one) for one in names)
        self._insert = sql.SQL(
            "INSERT INTO {} AS held ({}) VALUES ({}) ON CONFLICT ({}) DO UPDATE SET {} WHERE {}"
        ).format(
            sql.Identifier(name),
            sql.SQL(", ").join(names),
            sql.SQL(", ").join([sql.Placeholder()] * len(names)),
            sql.SQL(", ").join(map(sql.Identifier, PRIMARY_KEYS[topic])),
            updates,
            _agreeing((_MUST_AGREE[topic] or self._columns) if topic in _MUST_AGREE else ()),
        )

    def write(self, records: Sequence[Any]) -> None:
        """Kafka records. Those that cannot be stored go to `sink_unreadable` or `sink_clashes`."""
        problem = None
        try:
            with self._connection.transaction(), self._connection.cursor() as cursor:
                cursor.executemany(self._insert, [self._row(record.value) for record in records])
                if cursor.rowcount == len(records):
                    return
        except (ValueError, RecursionError, psycopg.DataError) as error:
            problem = error
        if len(records) > 1:
            for record in records:
                TopicTable.write(self, [record])
        elif problem is None:
            self._report_clash(records[0])
        else:
            [bad] = records
            self._connection.execute(
                "INSERT INTO sink_unreadable VALUES (%s, %s, %s, %s, %s) ON CONFLICT DO NOTHING",
                [bad.topic, bad.partition, bad.offset, ascii(problem)[:1000], bad.value or b""],
            )

    def _report_clash(self, record: Any) -> None:
        one: Any = self._decoder.decode(record.value)
        log.error(
            "%s has two records as revision %d of %r: that of pool %r is kept in sink_clashes",
            record.topic,
            one.revision,
            one.activation,
            one.pool,
        )
        place = [record.topic, record.partition, record.offset]
        self._connection.execute(
            "INSERT INTO sink_clashes VALUES (%s, %s, %s, %s, %s, %s, %s) ON CONFLICT DO NOTHING",
            [*place, one.activation, one.revision, one.pool, record.value],
        )

    def _row(self, value: bytes | None) -> list[Any]:
        fields = msgspec.structs.asdict(self._decoder.decode(value or b""))
        fields |= {"record": Jsonb(value, dumps=bytes), "flags": list(fields.get("flags", ()))}
        return [fields[column] for column in self._columns]


class _Shares(TopicTable):
    def write(self, records: Sequence[Any]) -> None:
        self._connection.execute("LOCK TABLE erased IN ROW SHARE MODE")
        aliases = stored_aliases(self._connection)
        super().write(
            [one._replace(value=without_erased(one.value or b"", aliases)) for one in records]
        )


class _Erased(TopicTable):
    def write(self, records: Sequence[Any]) -> None:
        known = stored_aliases(self._connection)
        super().write(records)
        if new := stored_aliases(self._connection) - known:
            erase(self._connection, new)


def table_of(connection: Connection, topic: str) -> TopicTable:
    return {"shares": _Shares, "erased": _Erased}.get(topic, TopicTable)(connection, topic)


def _agreeing(columns: Sequence[str]) -> sql.Composable:
    """A later release may repeat a whole `record` with further fields."""
    plain = sql.SQL("held.{0} IS NOT DISTINCT FROM excluded.{0}")
    whole = sql.SQL("held.{0} <@ excluded.{0}")
    tests = [
        (whole if name == "record" else plain).format(sql.Identifier(name)) for name in columns
    ]
    return sql.SQL(" AND ").join([sql.SQL("true"), *tests])
