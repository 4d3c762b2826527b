"""A small way to write a mixed-integer program for HiGHS, a vector of variables at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from operators.core.arrays import Floats, Ints

# Pairs of coefficients and variables. Each is a number or has an entry for every row.
LinearTerms = list[tuple[Any, Any]]
_SECONDS = 30


class InfeasibleError(ValueError):
    """No schedule keeps every constraint."""


@dataclass(frozen=True)
class Solution:
    values: Floats
    objective: float


class Program:
    def __init__(self) -> None:
        self._variables: list[Floats] = []
        self._entries: list[Floats] = []
        self._sides: list[Floats] = []
        self._size = self._rows = 0

    def variables(
        self, count: int, low: Any = 0.0, high: Any = np.inf, whole: bool = False
    ) -> Ints:
        self._variables.append(
            np.array([np.broadcast_to(v, count) for v in (low, high, whole)], float)
        )
        self._size += count
        return np.arange(self._size - count, self._size)

    def each(self, terms: LinearTerms, low: Any = -np.inf, high: Any = np.inf) -> None:
        """A row for each entry of the terms."""
        count = max(np.size(variables) for _, variables in terms)
        self._add(terms, self._rows + np.arange(count), count, low, high)

    def total(self, terms: LinearTerms, low: float = -np.inf, high: float = np.inf) -> None:
        """One row, over all their entries."""
        self._add(terms, self._rows, 1, low, high)

    def minimise(self, terms: LinearTerms, gap: float = 1e-6) -> Solution:
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import csr_array

        costs = np.zeros(self._size)
        for coefficients, variables in terms:
            np.add.at(costs, variables, coefficients)
        (low, high, whole), (values, rows, columns) = map(
            np.hstack, (self._variables, self._entries)
        )
        matrix = csr_array(
            (values, (rows.astype(int), columns.astype(int))), (self._rows, self._size)
        )
        solved = milp(
            costs,
            integrality=whole,
            bounds=Bounds(low, high),
            constraints=LinearConstraint(matrix, *np.hstack(self._sides)),
            options={"mip_rel_gap": gap, "time_limit": _SECONDS},
        )
        if solved.x is None:
            raise InfeasibleError(solved.message)
        return Solution(solved.x, float(solved.fun))

    def _add(self, terms: LinearTerms, rows: Any, count: int, low: Any, high: Any) -> None:
        for coefficients, variables in terms:
            self._entries.append(
                np.array(np.broadcast_arrays(coefficients, rows, variables), float)
            )
        self._sides.append(np.array([np.broadcast_to(side, count) for side in (low, high)], float))
        self._rows += count
