"""The tables: bringing them up to date, and writing records so that a repeat changes nothing."""

from collections.abc import Sequence
from importlib import resources
from typing import Any

import msgspec
import psycopg
from psycopg import sql
from psycopg.types.json import Jsonb

from schemas.outputs import OUTPUTS
from schemas.settings import UnusableError

Connection = psycopg.Connection[tuple[Any, ...]]

# For each topic, the columns that identify a row. A later record replaces the row.
KEYS = {
    "pool-intervals": ("pool", "start"),
    "detections": ("pool", "at", "kind", "activation"),
    "verifications": ("activation", "revision"),
    "settlements": ("activation", "revision"),
    "shares": ("activation", "revision", "household"),
}
# An issued revision is never rewritten.
_IMMUTABLE = ("verifications", "settlements")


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


class Table:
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
        self._insert = sql.SQL("INSERT INTO {} ({}) VALUES ({}) ON CONFLICT ({}) DO {}").format(
            sql.Identifier(name),
            sql.SQL(", ").join(names),
            sql.SQL(", ").join([sql.Placeholder()] * len(names)),
            sql.SQL(", ").join(map(sql.Identifier, KEYS[topic])),
            sql.SQL("NOTHING") if topic in _IMMUTABLE else sql.SQL("UPDATE SET ") + updates,
        )

    def write(self, records: Sequence[Any]) -> None:
        """Kafka records. One that cannot be stored is kept in `sink_unreadable`."""
        try:
            with self._connection.transaction(), self._connection.cursor() as cursor:
                cursor.executemany(self._insert, [self._row(record.value) for record in records])
        except (ValueError, RecursionError, psycopg.DataError) as error:
            if len(records) > 1:
                for record in records:
                    self.write([record])
                return
            [bad] = records
            self._connection.execute(
                "INSERT INTO sink_unreadable VALUES (%s, %s, %s, %s, %s) ON CONFLICT DO NOTHING",
                [bad.topic, bad.partition, bad.offset, repr(error)[:1000], bad.value or b""],
            )

    def _row(self, value: bytes | None) -> list[Any]:
        fields = msgspec.structs.asdict(self._decoder.decode(value or b""))
        fields |= {"record": Jsonb(value, dumps=bytes), "flags": list(fields.get("flags", ()))}
        return [fields[column] for column in self._columns]
