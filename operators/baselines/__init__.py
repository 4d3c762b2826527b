"""Every baseline method, by name. A new one is a file and a line here."""

from operators.baselines.case import Method
from operators.baselines.online import online
from schemas.settings import Settings, UnusableError

DEFAULT = "online"

METHODS: dict[str, Method] = {
    "online": Method(online),
}


def check_methods(settings: Settings) -> None:
    """Refuse settings that name a method which does not exist, or lacks what it needs."""
    for pool in (settings, *map(settings.of, settings.pools)):
        for name in (pool.baseline, *pool.alternatives):
            if name not in METHODS:
                raise UnusableError(f"unknown baseline {name!r}: use one of {', '.join(METHODS)}")
            if METHODS[name].uses_controls and pool.control_pool is None:
                raise UnusableError(f"the baseline {name} needs control_pool (--control-pool)")
