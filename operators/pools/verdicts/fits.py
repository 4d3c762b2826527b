"""Fitting is slow, so it is handed to whoever runs the stage, and never done twice."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

from operators.baselines import fit_now
from operators.baselines.case import Case
from operators.baselines.uncertainty import Fit

Submit = Callable[[Callable[[], Fit | None]], Future[Fit | None]]


class PendingError(Exception):
    """A fit is still being worked on. Ask again at a later flush."""


class FitCache:
    """The fits of one activation: the latest for each method, window and group of homes."""

    def __init__(self, submit: Submit) -> None:
        self._submit = submit
        self._jobs: dict[tuple[str, int, int, str], tuple[bytes, Future[Fit | None]]] = {}

    @property
    def busy(self) -> bool:
        return not all(future.done() for _, future in self._jobs.values())

    def __call__(self, name: str, case: Case) -> Fit | None:
        key = (name, case.origin, case.length, case.group)
        fingerprint = case.fingerprint()
        if key not in self._jobs or self._jobs[key][0] != fingerprint:
            self._jobs[key] = fingerprint, self._submit(partial(fit_now, name, case))
        future = self._jobs[key][1]
        if not future.done():
            raise PendingError
        return future.result()
