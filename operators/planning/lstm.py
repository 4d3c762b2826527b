"""Small networks with one layer of LSTM cells, from a day's inputs to a value for each step."""

from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd import grad
from autograd.misc.optimizers import adam

from operators.core.arrays import Floats

# One network's error depends much on its seed, and the mean of several far less. They are small
# enough to train in seconds, on the two months that a home may have.
_NETWORKS, _CELLS, _DAYS_A_BATCH = 4, 8, 32
# Adam's step size, and the number of batches at each.
_SCHEDULE = ((0.01, 300), (0.002, 75))
_WEIGHT_DECAY = 3e-5
# A greater error counts by its size, not its square, so that a few days of snow teach little.
_LARGE_ERROR = 0.15


@dataclass(frozen=True)
class Lstm:
    """Inputs are by day, step and feature. They and the targets should be of about unit size."""

    weights: list[Floats]

    @classmethod
    def fit(cls, inputs: Floats, targets: Floats, seed: int) -> "Lstm":
        """On the targets that are not NaN."""
        rng = np.random.default_rng(seed)
        known, targets = ~np.isnan(targets), np.nan_to_num(targets)

        def loss(weights: Any, _: int) -> Any:
            days = rng.integers(len(inputs), size=(_NETWORKS, _DAYS_A_BATCH))
            errors = (_outputs(weights, inputs[days]) - targets[days]) * known[days]
            misfit = 2 * _LARGE_ERROR * anp.mean(anp.sqrt(errors**2 + _LARGE_ERROR**2))
            return _NETWORKS * misfit + _WEIGHT_DECAY * sum(anp.sum(one**2) for one in weights[:2])

        features = inputs.shape[2]
        weights = [
            rng.normal(0, features**-0.5, (_NETWORKS, features, 4 * _CELLS)),
            rng.normal(0, 0.5 * _CELLS**-0.5, (_NETWORKS, _CELLS, 4 * _CELLS)),
            np.zeros((_NETWORKS, 1, 4 * _CELLS)),
            np.zeros((_NETWORKS, _CELLS, 1)),
        ]
        for step_size, batches in _SCHEDULE:
            weights = adam(grad(loss), weights, step_size=step_size, num_iters=batches)
        return cls(weights)

    def __call__(self, inputs: Floats) -> Floats:
        return np.asarray(_outputs(self.weights, inputs[None]).mean(axis=0))


def _outputs(weights: Any, inputs: Floats) -> Any:
    """By network, day and step."""
    of_input, of_state, bias, of_output = weights
    state = memory = np.zeros((_NETWORKS, inputs.shape[1], _CELLS))
    outputs = []
    for step in np.moveaxis(inputs, 2, 0):
        signals = anp.tanh(anp.matmul(step, of_input) + anp.matmul(state, of_state) + bias)
        admit, keep, show, news = anp.split(signals, 4, axis=2)
        # (1 + tanh) / 2 is the logistic function of a gate.
        memory = ((1 + keep) * memory + (1 + admit) * news) / 2
        state = (1 + show) * anp.tanh(memory) / 2
        outputs.append(anp.matmul(state, of_output))
    return anp.concatenate(outputs, axis=2)
