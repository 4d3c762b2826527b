"""Valid readings and samples, as columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from operator import ne

import numpy as np
import pyarrow as pa

from operators.core.arrays import Bools, Floats, Ints
from operators.intake.ids import Ids
from schemas.inputs import Reading, Sample


@dataclass(frozen=True)
class ReadingColumns:
    """`places` are their offsets or lines in the source."""

    households: Ids
    codes: Ints  # into `households`
    seconds: Floats  # since 1970
    kwh: Floats
    minutes: Ints  # zero where not stated
    revision: Ints
    measured: Bools
    places: Ints

    @classmethod
    def of(cls, readings: Sequence[Reading], places: Sequence[int]) -> "ReadingColumns":
        minutes = revision = np.zeros(len(readings), np.int64)
        measured = np.ones(len(readings), np.bool_)
        if [one for one in readings if one.minutes or one.revision or one.quality]:
            minutes = np.array([one.minutes or 0 for one in readings], np.int64)
            revision = np.array([one.revision or 0 for one in readings], np.int64)
            measured = np.array([one.quality != "estimated" for one in readings], np.bool_)
        return cls(
            *_coded(readings),
            _seconds([one.start for one in readings]),
            np.array([one.kwh for one in readings], np.float64),
            minutes,
            revision,
            measured,
            np.array(places, np.int64),
        )

    def __getitem__(self, chosen: Ints) -> "ReadingColumns":
        households, *columns = vars(self).values()
        return ReadingColumns(households, *(column[chosen] for column in columns))

    def merged(self, other: "ReadingColumns") -> "ReadingColumns":
        """In the order of their places."""
        other = replace(other, codes=other.codes + len(self.households))
        _, *pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        both = ReadingColumns(self.households + other.households, *map(np.concatenate, pairs))
        return both[np.argsort(both.places, kind="stable")]


@dataclass(frozen=True)
class SampleColumns:
    """The same of samples. `values` has a line of import and one of export; or the kW, and zero."""

    households: Ids
    codes: Ints
    seconds: Floats
    values: Floats
    power: Bools
    places: Ints

    @classmethod
    def of(cls, samples: Sequence[Sample], places: Ints) -> "SampleColumns":
        first = [one.kw if one.import_kwh is None else one.import_kwh for one in samples]
        return cls(
            *_coded(samples),
            np.array([one.time.timestamp() for one in samples], np.float64),
            np.array([first, [one.export_kwh or 0.0 for one in samples]], np.float64),
            np.array([one.import_kwh is None for one in samples], np.bool_),
            places,
        )


def _coded(records: Sequence[Reading] | Sequence[Sample]) -> tuple[Ids, Ints]:
    coded = pa.array([record.household for record in records], pa.string()).dictionary_encode()
    return Ids.of(coded.dictionary), coded.indices.to_numpy().astype(np.int64)


def _seconds(times: list[datetime]) -> Floats:
    """Live readings come in runs of one time. To compare two costs far less than to convert one."""
    firsts = np.flatnonzero(np.fromiter(map(ne, times, [None, *times]), np.bool_, len(times)))
    seconds = np.array([times[at].timestamp() for at in firsts.tolist()], np.float64)
    return seconds.repeat(np.diff(firsts, append=len(times)))
