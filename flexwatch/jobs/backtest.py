"""Rank the baseline methods on a user's own files."""

from collections.abc import Sequence

import numpy as np

from flexwatch.jobs.progress import ReportProgress
from operators.baselines import METHODS, fit_now
from operators.baselines.backtest import FLOOR, Coarse, PoolBacktest, Trial, score
from operators.baselines.choice import recommend
from operators.core.load import Load
from operators.core.scopes import POOL_SCOPE
from operators.core.windows import AFTER_DAYS
from operators.pools.state.facts import PoolFacts
from operators.verification.comparison import compare
from operators.verification.evidence import Evidence
from operators.verification.screening import suspect
from operators.verification.trials import coarsened, trial
from schemas.inputs import Activation
from schemas.limits import MAX_NAMED_HOUSEHOLDS
from schemas.settings import MIN_HISTORY_DAYS, UnusableError
from streams.local import Pipeline

# A usual activation, and its rebound.
_RESPONSE_HOURS, _WINDOW_HOURS = 1, 3
# The market rules need about this long to find their like days. Short files get less.
_WARM_UP_DAYS = 21
_SIZE_SHARES = (1 / 16, 1 / 8, 1 / 4, 1 / 2)
_COARSER_MINUTES = (5, 15, 30, 60)


def backtest_pool(
    pipeline: Pipeline, pool: str, methods: Sequence[str], windows: int, progress: ReportProgress
) -> PoolBacktest:
    """Each quiet window is put to the pipeline as an activation, and so judged as one."""
    facts = pipeline.facts()[pool]
    own = facts.settings.baseline
    coarse = _coarse(facts)
    starts = _quiet_starts(facts, windows)
    everyone = pipeline.households(pool)
    sizes = sorted(
        {min(int(share * len(everyone)), MAX_NAMED_HOUSEHOLDS) for share in _SIZE_SHARES} - {0}
    )
    rng = np.random.default_rng(0)

    def evidence(size: int | None, start: int) -> Evidence:
        chosen = None if size is None else tuple(rng.choice(everyone, size, replace=False).tolist())
        name = f"backtest of {pool}"[:128]
        per_hour = facts.grid.per_hour
        begin, end = (facts.grid.start(start + hours * per_hour) for hours in (0, _RESPONSE_HOURS))
        pipeline.send([Activation(name, pool, begin, end, "reduce", households=chosen)])
        return pipeline.facts()[pool].evidence(name)

    controls = facts.settings.control_pool not in (None, pool)
    names = [*methods] or [n for n, one in METHODS.items() if controls or not one.uses_controls]
    keys: list[str | int] = [*names, own, FLOOR, *sizes]
    trials: dict[str | int, dict[int, Trial]] = {key: {} for key in keys}
    for done, start in enumerate(starts):
        progress(f"Backtesting {pool}", done, len(starts))
        whole = evidence(None, start)
        for key, found in trials.items():
            one = trial(whole, key) if isinstance(key, str) else trial(evidence(key, start), own)
            if one is not None:
                found[start] = one
    scores = {
        key: score(key if isinstance(key, str) else own, [*found.values()])
        for key, found in trials.items()
        if found
    }
    by_size = {key: one for key, one in scores.items() if isinstance(key, int)}
    recommended, recommendation = recommend(own, {name: trials[name] for name in (*names, own)})
    return PoolBacktest(
        pool=pool,
        households=len(everyone),
        interval_minutes=facts.grid.minutes,
        mean_kw=round(float(np.nanmean([one.load_kw for one in trials[FLOOR].values()])), 3),
        method=own,
        scores=sorted(
            (s for k, s in scores.items() if isinstance(k, str)), key=lambda s: s.rmse_kw
        ),
        inapplicable=[name for name in names if name not in scores],
        by_size=by_size | ({len(everyone): scores[own]} if own in scores else {}),
        activations=coarse,
        recommended=recommended,
        recommendation=recommendation,
    )


def _coarse(facts: PoolFacts) -> list[Coarse]:
    own = facts.grid.minutes
    lengths = sorted({own, *(one for one in _COARSER_MINUTES if one % own == 0)})
    active = (name for name, one in facts.activations.items() if not one.cancelled)
    compared = (
        compare(facts.evidence(name), facts.terms[name].baseline, fit_now) for name in active
    )
    return [coarsened(one, minutes) for one in compared if one for minutes in lengths]


def _quiet_starts(facts: PoolFacts, count: int) -> list[int]:
    """Whole hours spread over the data, from which three hours were measured and left alone."""
    grid = facts.grid
    days = facts.sums.days()
    per_hour = grid.per_hour
    length = _WINDOW_HOURS * grid.per_hour
    quiet: list[int] = []
    for day in days:
        slots = range(day * grid.per_day, (day + 1) * grid.per_day)
        sums = facts.sums.read(POOL_SCOPE, slots)
        usable = Load.of(sums, grid).coverage >= facts.settings.min_coverage
        quiet += np.array(slots)[usable & ~suspect(sums) & ~facts.activated(slots)].tolist()
    known = np.array(quiet, np.int64)
    unbroken = known[1:-length][known[length + 1 :] - known[: -length - 1] == length + 1]
    span = len(known) / grid.per_day
    warm_up = int(np.clip(span / 2, MIN_HISTORY_DAYS + 1, _WARM_UP_DAYS)) * grid.per_day
    if len(known) > warm_up:
        last = max(known[-1] - AFTER_DAYS * grid.per_day, known[warm_up] + grid.per_day)
        unbroken = unbroken[(unbroken >= known[warm_up]) & (unbroken <= last)]
        hours = unbroken[unbroken % per_hour == 0]
        if len(hours):
            parts = np.array_split(hours, min(count, len(hours)))
            return [int(np.random.default_rng(n).choice(part)) for n, part in enumerate(parts)]
    raise UnusableError(
        f"pool {facts.pool!r} has {span:.1f} quiet days; a backtest needs {MIN_HISTORY_DAYS + 2}"
    )
