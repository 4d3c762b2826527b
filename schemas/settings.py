"""Settings. Those of `PoolSettings` can be set for all pools, and again for any one of them."""

import re
from datetime import time
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

import msgspec
from msgspec import Meta, Struct

from schemas.limits import Fraction, Name, PricePerKwh
from schemas.mqtt import MqttSettings
from schemas.openadr import OpenAdrSettings
from schemas.units import DAY_SECONDS, HOUR_SECONDS

MIN_HISTORY_DAYS = 7
_COMFORT_C = (20.0, 23.0)
Coefficient = Annotated[float, Meta(ge=-1e9, le=1e9)]
SettleBy = Literal["activation", "period"]
Interval = Literal[5, 10, 15, 20, 30, 60]


class UnusableError(Exception):
    """A file, a setting or the broker cannot be used. The message names the cause."""


class PoolSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A pool's place and contract."""

    timezone: str = "UTC"
    holidays: str = "auto"
    weather_site: Name | None = None
    baseline: str = "online"
    alternatives: tuple[str, ...] = ()
    control_pool: Name | None = None
    min_performance: Fraction = 0.8
    tolerance: Annotated[float, Meta(gt=0, le=10)] = 0.5
    penalise_overdelivery: bool = False
    min_coverage: Annotated[float, Meta(gt=0, le=1)] = 0.7
    scale_fault_below: Fraction = 0.125
    materiality_kwh: Annotated[float, Meta(ge=0, le=1e9)] = 0.1
    price_per_kwh: PricePerKwh = 0.0
    penalty_per_kwh: PricePerKwh = 0.0
    currency: Annotated[str, Meta(pattern=r"^[A-Z]{3}$(?!\n)")] = "EUR"
    settle_rebound: bool = False
    pay_overdelivery: bool = False
    settle_by: SettleBy = "activation"
    offer_model: Literal["pattern", "logistic", "most-frequent", "arima"] = "pattern"
    heat_pump_sharing: Literal["caf", "wfd"] = "caf"
    comfort_c: tuple[float, float] = _COMFORT_C
    relaxed_c: tuple[float, float] = (18.0, 25.0)
    relaxed_hours: tuple[Annotated[int, Meta(ge=0, le=23)], ...] = ()
    learn_comfort: bool | None = None
    gate_closure: Annotated[str, Meta(pattern=r"^([01]\d|2[0-3]):[0-5]\d$(?!\n)")] = "12:00"
    late_price_per_kwh: PricePerKwh | None = None
    score_rebound: bool = False
    supply_cost: tuple[Coefficient, Coefficient, Coefficient] | None = None

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise ValueError(
                f"unknown timezone {self.timezone!r}: use an IANA name such as Europe/Zurich"
            ) from None
        if not self.relaxed_c[0] <= self.comfort_c[0] < self.comfort_c[1] <= self.relaxed_c[1]:
            raise ValueError("comfort_c must be a low and a high within relaxed_c")
        if self.holidays not in ("auto", "none"):
            _check_region(self.holidays)


def learns_comfort(settings: PoolSettings) -> bool:
    """By default, unless a band of the user's own is set."""
    own_band = settings.comfort_c != _COMFORT_C
    return not own_band if settings.learn_comfort is None else settings.learn_comfort


def gate_time(settings: PoolSettings) -> time:
    return time.fromisoformat(settings.gate_closure)


# The pool settings that can change a verification, and so are part of its digest.
VERIFYING_SETTINGS = (
    "timezone",
    "holidays",
    "baseline",
    "alternatives",
    "control_pool",
    "min_performance",
    "tolerance",
    "penalise_overdelivery",
    "min_coverage",
    "scale_fault_below",
)


class KafkaSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How to reach Kafka, and how to create the topics that are missing."""

    broker: str = "127.0.0.1:9092"
    topic_prefix: Annotated[str, Meta(pattern=r"^[A-Za-z0-9._-]{0,200}$")] = "flexwatch."
    replication: Annotated[int, Meta(ge=1, le=9)] | None = None
    connect_seconds: Annotated[float, Meta(gt=0, le=HOUR_SECONDS)] = 10.0
    session_seconds: Annotated[float, Meta(ge=1, le=300)] = 15.0
    tls: bool = False
    tls_ca_file: str | None = None
    tls_cert_file: str | None = None
    tls_key_file: str | None = None
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] | None = None
    sasl_username: str | None = None
    sasl_password: str | None = None

    def __post_init__(self) -> None:
        if "@" in self.broker:
            raise ValueError("broker takes no credentials: set sasl_username and sasl_password")
        for server in self.servers:
            if not re.fullmatch(r"([\w.-]+|\[[0-9a-fA-F:]+\]):\d{1,5}", server):
                raise ValueError(f"broker must be HOST:PORT, not {server!r}")
        if self.sasl_mechanism and not (self.sasl_username and self.sasl_password):
            raise ValueError("sasl_mechanism needs sasl_username and sasl_password")
        if not self.sasl_mechanism and (self.sasl_username or self.sasl_password):
            raise ValueError("sasl_username and sasl_password need a sasl_mechanism")
        if not self.tls and (self.tls_ca_file or self.tls_cert_file or self.tls_key_file):
            raise ValueError("TLS files are set, but tls is false")

    @property
    def servers(self) -> list[str]:
        return [server.strip() for server in self.broker.split(",")]

    def __repr__(self) -> str:
        """Leaves the password out, wherever settings end up being printed."""
        return f"KafkaSettings(broker={self.broker!r}, topic_prefix={self.topic_prefix!r})"


class Settings(PoolSettings, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """All settings. `pools` maps a pool's name to the pool settings that it overrides."""

    interval_minutes: Interval = 15
    grid_offset_minutes: Annotated[int, Meta(ge=0, lt=60)] = 0
    history_days: Annotated[int, Meta(ge=MIN_HISTORY_DAYS, le=366)] = 56
    horizon_days: Annotated[int, Meta(ge=1, le=3660)] = 35
    final_after_hours: Annotated[float, Meta(ge=0, le=8784)] = 48.0
    settle_seconds: Annotated[float, Meta(ge=0, le=DAY_SECONDS)] = 5.0
    purge_after_seconds: Annotated[float, Meta(ge=0, le=DAY_SECONDS)] = 600.0
    shards: Annotated[int, Meta(ge=1, le=256)] = 4
    cache_mb: Annotated[int, Meta(ge=1)] = 256
    data_dir: str = "flexwatch-data"
    skip_records: tuple[str, ...] = ()
    metrics_host: str = "127.0.0.1"
    metrics_port: Annotated[int, Meta(ge=1, le=65535)] | None = None
    kafka: KafkaSettings = msgspec.field(default_factory=KafkaSettings)
    mqtt: MqttSettings = msgspec.field(default_factory=MqttSettings)
    openadr: OpenAdrSettings = msgspec.field(default_factory=OpenAdrSettings)
    pools: dict[Name, dict[str, Any]] = {}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.grid_offset_minutes >= self.interval_minutes:
            raise ValueError("grid_offset_minutes must be less than interval_minutes")
        if self.final_after_hours >= self.horizon_days * 24:
            raise ValueError("final_after_hours must end within horizon_days")
        for pool in self.pools:
            try:
                self.of(pool)
            except msgspec.ValidationError as error:
                raise ValueError(f"pool {pool!r}: {error}") from None

    def of(self, pool: str) -> PoolSettings:
        """The settings that hold for one pool."""
        shared = {name: getattr(self, name) for name in PoolSettings.__struct_fields__}
        return msgspec.convert(shared | self.pools.get(pool, {}), PoolSettings)


def _check_region(region: str) -> None:
    import holidays

    country, _, subdivision = region.partition("-")
    known = holidays.list_supported_countries()
    if country not in known or (subdivision and subdivision not in known[country]):
        raise ValueError(f"unknown holidays {region!r}: use auto, none, or a code like CH or CA-QC")
