"""The terms that an activation is verified and settled on."""

from msgspec.structs import asdict, replace

from schemas.inputs import Activation
from schemas.settings import PoolSettings, Settings


class Terms(PoolSettings, frozen=True, kw_only=True):
    """A pool's settings at the moment when an activation was admitted."""

    history_days: int

    @classmethod
    def of(cls, settings: Settings, pool: str) -> "Terms":
        return cls(history_days=settings.history_days, **asdict(settings.of(pool)))

    def applied_to(self, activation: Activation) -> "Terms":
        """What an activation states itself comes first."""
        names = ("price_per_kwh", "penalty_per_kwh", "baseline")
        own = {name: value for name in names if (value := getattr(activation, name)) is not None}
        if activation.limit_kw is not None:
            # A capacity limit is kept or broken at the time; no total can make up for it.
            own["settle_by"] = "activation"
        return replace(self, **own)
