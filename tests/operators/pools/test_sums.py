import numpy as np
import pytest

from operators.core.columns import Column
from operators.core.grid import Grid
from operators.core.scopes import POOL_SCOPE, activation_scope
from operators.core.store import PoolStore, stores_of
from operators.pools.state.sums import PoolSums
from schemas.internal import Sums

DAYS, SHARDS = 4, 2
SCOPES = [POOL_SCOPE, activation_scope("a")]


@pytest.mark.parametrize("seed", range(12))
def test_sums_read_back_as_they_were_last_sent_through_restarts_and_drops(seed):
    rng = np.random.default_rng(seed)
    grid = Grid([5, 15, 60][seed % 3])
    per_day, state = grid.per_day, {}
    sent = np.zeros((len(SCOPES), SHARDS, len(Column), DAYS * per_day), np.int64)
    sums, now = PoolSums(PoolStore(state, "p"), grid, SHARDS), 0
    for _ in range(300):
        now = (now + rng.integers(3)) % (DAYS * per_day)
        first = int(now if rng.random() < 0.8 else rng.integers(DAYS * per_day))
        stop = min(first + int(rng.choice([1, 1, 2, 30])), (first // per_day + 1) * per_day)
        scope, shard = int(rng.random() < 0.1), int(rng.integers(SHARDS))
        held = sent[scope, shard, :, first:stop]
        fresh = rng.random(stop - first) < 0.8
        held += rng.integers(1, 10**12, held.shape) * fresh
        changed = sums.write(Sums(0, "p", SCOPES[scope], shard, first, len(held), held.tobytes()))
        assert [*changed[:1], *changed[-1:]] == [
            first + at for at in [*np.flatnonzero(fresh)[:1], *np.flatnonzero(fresh)[-1:]]
        ]
        if (event := rng.random()) < 0.1:
            sums = PoolSums(stores_of(state).get("p", PoolStore(state, "p")), grid, SHARDS)
        elif event < 0.11:
            sums.drop_shard(shard)
            sent[:, shard] = 0
        elif event < 0.12:
            sums.drop_before(now)
            sent[..., : now // per_day * per_day] = 0
        first, stop = sorted(rng.integers(DAYS * per_day, size=2).tolist())
        for name, own in zip(SCOPES, sent[..., first:stop], strict=True):
            assert np.array_equal(sums.read(name, range(first, stop)), own.sum(axis=0))
            assert np.array_equal(sums.read(name, range(first, stop), shard), own[shard])
        assert sums.days() == sorted({*np.flatnonzero(sent[0].any(axis=(0, 1))) // per_day})
