"""The settings of the MQTT bridge, and its presets."""

import re
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from msgspec.structs import force_setattr

from schemas.limits import Name

HOUSEHOLD_LEVEL = "{household}"
Preset = Literal["shelly-3em", "shelly-em", "dsmr-reader"]

# Shelly's second generation and later. They count in Wh, and leave out what has not changed.
_SHELLY = {"topic": "{household}/events/rpc", "time": "params.ts", "factor": 0.001, "partial": True}
_PRESETS: dict[Preset, dict[str, Any]] = {
    "shelly-3em": _SHELLY
    | {
        "import_kwh": ("params.emdata:0.total_act",),
        "export_kwh": ("params.emdata:0.total_act_ret",),
    },
    "shelly-em": _SHELLY
    | {
        "import_kwh": ("params.em1data:0.total_act_energy",),
        "export_kwh": ("params.em1data:0.total_act_ret_energy",),
    },
    "dsmr-reader": {
        "topic": "dsmr/{household}/json",
        "time": "timestamp",
        "import_kwh": ("electricity_delivered_1", "electricity_delivered_2"),
        "export_kwh": ("electricity_returned_1", "electricity_returned_2"),
    },
}


class MqttSource(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How the messages of one topic filter become samples. What is set overrides the `preset`.

    A field is a path into the JSON, with dots. The values of several are added, and multiplied by
    `factor`. If `partial`, a message may leave out fields that have not changed, or have none.
    """

    preset: Preset | None = None
    topic: str = ""
    household: Name | None = None
    household_field: str | None = None
    time: str | None = None
    import_kwh: tuple[str, ...] = ()
    export_kwh: tuple[str, ...] = ()
    kw: tuple[str, ...] = ()
    factor: Annotated[float, Meta(ge=-1e9, le=1e9)] | None = None
    partial: bool | None = None

    def __post_init__(self) -> None:
        for name, value in _PRESETS[self.preset].items() if self.preset else ():
            if getattr(self, name) in (None, "", ()):
                force_setattr(self, name, value)
        level = r"([^/+#{}]*|\+|\{household\})"
        if not self.topic or not re.fullmatch(rf"({level}/)*({level}|#)", self.topic):
            raise ValueError(f"a source needs a `preset`, or a valid `topic`, not {self.topic!r}")
        ways = [self.household, self.household_field, *re.findall(r"\{", self.topic)]
        if sum(way is not None for way in ways) != 1:
            raise ValueError(
                f"{self.topic}: give just one of {HOUSEHOLD_LEVEL} in the topic, `household` and "
                "`household_field`"
            )
        if bool(self.import_kwh) == bool(self.kw) or (self.kw and self.export_kwh):
            raise ValueError(f"{self.topic}: give `import_kwh` and any `export_kwh`, or else `kw`")

    @property
    def topic_filter(self) -> str:
        return self.topic.replace(HOUSEHOLD_LEVEL, "+")


class MqttSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """`households` gives the household of a device that goes by another id."""

    broker: Annotated[str, Meta(pattern=r"^([\w.-]+|\[[0-9a-fA-F:]+\]):\d{1,5}$")] = (
        "127.0.0.1:1883"
    )
    client_id: Name = "flexwatch"
    username: str | None = None
    password: str | None = None
    tls: bool = False
    tls_ca_file: str | None = None
    tls_cert_file: str | None = None
    tls_key_file: str | None = None
    sources: tuple[MqttSource, ...] = ()
    households: dict[str, Name] = {}

    def __post_init__(self) -> None:
        if self.password and not self.username:
            raise ValueError("password needs a username")
        if not self.tls and (self.tls_ca_file or self.tls_cert_file or self.tls_key_file):
            raise ValueError("TLS files are set, but tls is false")

    def __repr__(self) -> str:
        """Leaves the password out, wherever settings end up being printed."""
        return f"MqttSettings(broker={self.broker!r}, client_id={self.client_id!r})"
