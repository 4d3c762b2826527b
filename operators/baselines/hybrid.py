"""`hybrid`: the two-sided methods and `online`, weighted for each step of the window."""

import numpy as np

from operators.baselines import ridge
from operators.baselines.case import Case
from operators.baselines.online import online, online_two_sided
from operators.baselines.two_sided import decomposed, m1, m2
from operators.core.arrays import Floats, Ints

# Imagined windows in which the two-sided form of `online` could not be bettered.
_PRIOR_WINDOWS = 60
_LEAST_WINDOWS = 30


def hybrid(case: Case, origins: Ints) -> Floats:
    """With no quiet load after the window, only `online` is left."""
    causal = online(case.causal(), origins)
    if np.isnan(case.kw[case.origin + case.length]):
        return causal
    anchor = online_two_sided(case, origins)
    others = np.array([causal, m1(case, origins), m2(case, origins), *decomposed(case, origins)])
    leads = others - anchor
    misses = case.load(case.windows(origins)) - anchor
    usable = ~np.isnan(leads.sum(axis=(0, 2)))
    if not usable[-1] or usable.sum() < _LEAST_WINDOWS:
        return anchor
    folds = np.append(ridge.fold_of(case.calendar.day[origins[:-1]]), ridge.ALL_FOLDS)
    known = usable[:, None] & ~np.isnan(misses)
    leads = np.where(usable[:, None], leads, 0.0)
    misses = np.where(known, misses, 0.0)
    # Neighbouring steps want much the same weights, so each step learns from those near it too.
    steps = np.arange(case.length)
    near = np.exp(-np.abs(steps[:, None] - steps) / max(case.length / 4, 1))
    near /= near.sum(axis=1, keepdims=True)
    estimates = anchor.copy()
    for fold in range(ridge.ALL_FOLDS + 1):
        train = leads * (known & (folds != fold)[:, None])
        grams = np.einsum("st,tab->sab", near, np.einsum("aot,bot->tab", train, train))
        moments = near @ np.einsum("aot,ot->ta", train, misses)
        for step in steps.tolist():
            weights = _non_negative(grams[step], moments[step], _PRIOR_WINDOWS / usable.sum())
            estimates[folds == fold, step] += weights @ leads[:, folds == fold, step]
    return estimates


def _non_negative(gram: Floats, moment: Floats, shrinkage: float) -> Floats:
    from scipy.optimize import nnls

    root = np.linalg.cholesky(gram + np.diag(shrinkage * np.diag(gram) + 1e-9))
    weights: Floats = nnls(root.T, np.linalg.solve(root, moment))[0]
    return weights / max(float(weights.sum()), 1.0)
