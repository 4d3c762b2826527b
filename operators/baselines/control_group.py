"""`control-group`: synchronous pattern matching against homes that were not activated."""

import numpy as np

from operators.baselines import ridge
from operators.baselines.case import Case
from operators.core.arrays import Floats, Ints, known_mean, ratio

# Few enough weights for some weeks of history to fix.
_CLUSTERS = 12
# Pulls the weights towards the clusters' sizes, in days of imagined data.
_PRIOR_DAYS = 3
# The match drifts with the season, so older days count for less.
_HALF_LIFE_DAYS = 14


def control_group(case: Case, origins: Ints) -> Floats:
    """The pool's load as a non-negative mix of clusters of controls, at the very same moments."""
    from scipy.optimize import nnls

    windows = case.windows(origins)
    clusters = None if case.controls is None else _clusters(case, case.controls)
    if clusters is None:
        return np.full(windows.shape, np.nan)
    rows = np.flatnonzero(~np.isnan(case.kw + clusters.sum(axis=0)))
    folds = ridge.fold_of(case.calendar.day)
    weight = 0.5 ** (np.abs(case.origin - rows) / (_HALF_LIFE_DAYS * case.per_day))
    size = np.sqrt(_PRIOR_DAYS * case.per_day) * np.std(clusters[:, rows], axis=1) + 1e-9
    fitted = np.full((ridge.ALL_FOLDS + 1, len(case.kw)), np.nan)
    for fold in range(len(fitted)):
        if (kept := folds[rows] != fold).sum() < case.per_day:
            continue
        x, y = (one[..., rows[kept]] * np.sqrt(weight[kept]) for one in (clusters, case.kw))
        common = max(float(ratio(y @ x.sum(axis=0), x.sum(axis=0) @ x.sum(axis=0), 0.0)), 0.0)
        mix = nnls(np.vstack([x.T, np.diag(size)]), np.concatenate([y, common * size]))[0]
        fitted[fold] = mix @ clusters
    return np.asarray(fitted[np.append(folds[origins[:-1]], ridge.ALL_FOLDS)[:, None], windows])


def _clusters(case: Case, controls: Floats) -> Floats | None:
    """The summed load of control groups with like daily patterns; NaN where most are silent."""
    from sklearn.cluster import KMeans

    past = controls[:, : case.origin]
    groups = controls[(~np.isnan(past)).sum(axis=1) >= 3 * case.per_day]
    if not len(groups):
        return None
    # A silent group is taken to follow the others, at its own usual level.
    known = ~np.isnan(groups)
    level = known_mean(np.abs(groups[:, : case.origin]))[:, None]
    common = ratio(np.nansum(groups, axis=0), (level * known).sum(axis=0), 0.0)
    filled = np.where(known, groups, level * common)
    hour = case.calendar.time[: case.origin] // case.per_hour
    patterns = np.array(
        [filled[:, : case.origin][:, hour == one].mean(axis=1) for one in range(24)]
    )
    patterns = ratio(patterns.T, level, 0.0).round(6)
    count = min(_CLUSTERS, len(np.unique(patterns, axis=0)))
    labels = KMeans(count, n_init=1, random_state=0).fit_predict(patterns)
    sums = np.array([filled[labels == label].sum(axis=0) for label in range(count)])
    return np.where(known.mean(axis=0) >= 0.5, sums, np.nan)
