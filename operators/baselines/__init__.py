"""The baseline methods, their uncertainty and their backtest scores.

`METHODS` has every method by name. A new one is a file and a line there.
"""

from functools import partial

from operators.baselines import days, regression, two_sided, x_of_y
from operators.baselines.case import Case, Method
from operators.baselines.control_group import control_group
from operators.baselines.hybrid import hybrid
from operators.baselines.online import online, online_two_sided
from operators.baselines.uncertainty import Fit, fit
from schemas.settings import PoolSettings, Settings, UnusableError

DEFAULT = "online"
_own = partial(Method, leans_on_controls=True, resists_inflation=True)


class _Methods(dict[str, Method]):
    """Any other X-of-Y rule is found by its name too."""

    def __missing__(self, name: str) -> Method:
        if (rule := x_of_y.rule_named(name)) is None:
            raise KeyError(name)
        return Method(rule)


METHODS = _Methods(
    {
        "online": _own(online),
        "hybrid": _own(hybrid, causal=False),
        "online-two-sided": _own(online_two_sided, causal=False),
        "control-group": Method(control_group, uses_controls=True),
        "ceps": Method(x_of_y.CEPS),
        "caiso": Method(x_of_y.CAISO),
        "pjm": Method(x_of_y.PJM),
        "nyiso": Method(x_of_y.NYISO),
        "nyiso-adjusted": Method(x_of_y.NYISO_ADJUSTED),
        "gb-dfs": Method(x_of_y.GB_DFS),
        "moving-average": Method(days.moving_average),
        "exponential-smoothing": Method(days.exponential_smoothing),
        "same-as-yesterday": Method(days.same_as_yesterday),
        "similar-day": Method(days.similar_day),
        "linear-regression": Method(partial(regression.per_slot, degree=1), uses_weather=True),
        "quadratic-regression": Method(partial(regression.per_slot, degree=2), uses_weather=True),
        "elastic-net": Method(regression.elastic_net),
        "m1": Method(two_sided.m1, causal=False),
        "m2": Method(two_sided.m2, causal=False),
        "m3": Method(two_sided.m3, causal=False),
        "m4": Method(two_sided.m4, causal=False),
        "m5": Method(two_sided.m5, causal=False),
    }
)
for _name in ("high-5-of-10", "low-5-of-10", "mid-4-of-6", "high-5-of-10-multiplicative"):
    METHODS[_name] = METHODS[_name]


def fit_now(name: str, case: Case) -> Fit | None:
    """The `Fitter` that neither caches nor defers."""
    return fit(METHODS[name], case)


def unusable(pool: PoolSettings) -> str | None:
    """Why, if these settings name a method that does not exist or lacks what it needs."""
    for name in (pool.baseline, *pool.alternatives):
        if name not in METHODS and x_of_y.rule_named(name) is None:
            return f"unknown baseline {name!r}: use one of {', '.join(METHODS)}"
        if METHODS[name].uses_controls and pool.control_pool is None:
            return f"the baseline {name} needs control_pool (--control-pool)"
    return None


def check_methods(settings: Settings) -> None:
    for pool in (settings, *map(settings.of, settings.pools)):
        if reason := unusable(pool):
            raise UnusableError(reason)
