"""Ridge regression whose predictions for the training period are out of sample."""

import numpy as np

from operators.core.arrays import Floats, Ints

FOLDS = 5
ALL_FOLDS = FOLDS


def fold_of(day: Ints) -> Ints:
    """Days go round the folds in pairs, so a window seldom has its own hours in another fold."""
    return day // 2 % FOLDS


def cross_fit(
    x: Floats,
    y: Floats,
    weight: Floats,
    fold: Ints,
    prior: float | Floats,
    floor: float | Floats = 0.0,
) -> Floats:
    """Coefficients without each fold in turn, then in row `ALL_FOLDS` with all of them.

    `prior` is a number of imagined rows in which a feature had no effect, so it does not depend
    on the feature's unit. `floor` is added to the penalty, for features that are seldom non-zero.
    """
    size = x.shape[1]
    grams = np.zeros((FOLDS + 1, size, size))
    moments = np.zeros((FOLDS + 1, size))
    for number in range(FOLDS):
        rows = np.flatnonzero(fold == number)
        part = x[rows]
        weighted = (part * weight[rows, None]).T
        grams[number] = weighted @ part
        moments[number] = weighted @ y[rows]
    total = grams.sum(axis=0)
    penalty = np.diag(prior * np.diag(total) / max(len(y), 1) + floor + 1e-9)
    solved = np.linalg.solve(total - grams + penalty, (moments.sum(axis=0) - moments)[..., None])
    return np.asarray(solved[..., 0], dtype=np.float64)


def predict(x: Floats, coefficients: Floats, fold: Ints) -> Floats:
    """Each row by the coefficients that left its fold out."""
    return np.asarray(np.einsum("ij,ij->i", x, coefficients[fold]))
