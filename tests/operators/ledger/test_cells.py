import numpy as np
import pytest

from operators.ledger.storage.readings import DailyReadings
from schemas.codec import unpack

PER_DAY, DAYS = 24, 3


def opened(state, rows):
    days = DailyReadings(state, PER_DAY, 0)
    days.rows = rows
    return days


def content(block, rows):
    cells = np.arange(PER_DAY)[:, None], rows
    return np.array([block.values[cells], block.rank[cells], block.flags_of(*cells)])


@pytest.mark.parametrize("seed", range(10))
def test_days_read_back_as_they_were_put_whole_or_by_row(seed, monkeypatch):
    monkeypatch.setattr("operators.ledger.storage.blocks._TILE_CELLS", 200)
    rng, state, rows = np.random.default_rng(seed), {}, 5
    put = np.zeros((DAYS, 3, PER_DAY, 70), np.int64)
    days = opened(state, rows)
    for _ in range(60):
        days.rows = rows = rows + int(rng.integers(2))
        day, share = int(rng.integers(DAYS)), rng.choice([0.02, 0.3, 1])
        cells = np.nonzero((rng.random((PER_DAY, rows)) < share) & (rng.random((PER_DAY, 1)) < 0.5))
        odd = rng.random((3, len(cells[0]))) < rng.choice([0, 0.01])
        values = np.where(odd[0], rng.choice([-(2**15), 2**15, 10**8]), rng.integers(-999, 999))
        ranks, flags = np.where(odd[1], rng.choice([256, 2**32 - 2]), 2), 8 * odd[2]
        days.put(day, cells, values, ranks, flags)
        put[day][:, *cells] = values, ranks, flags
        days.save()
        if rng.random() < 0.1:
            days.remove_rows(day, gone := rng.integers(rows, size=1))
            put[day][..., gone] = 0
        if rng.random() < 0.5:
            days = opened(state, rows)
        some = np.flatnonzero(rng.random(rows) < 0.4)
        assert (content(days.of_rows(day, some), np.arange(len(some))) == put[day][..., some]).all()
        assert (content(days.get(day), np.arange(rows)) == put[day][..., :rows]).all()


def test_a_day_that_came_in_a_trickle_is_stored_in_one_piece_once_it_is_complete():
    days = opened(state := {}, 3000)
    for slot in range(PER_DAY):
        assert len(state) >= slot
        for rows in np.arange(3000).reshape(2, -1):
            days.put(0, (0 * rows + slot, rows), rows, 2)
            days.save()
    # The second half of the last interval came after that.
    assert [type(unpack(value, object)) for value in state.values()] == [list, dict]
