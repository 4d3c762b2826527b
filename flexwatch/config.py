"""Settings from a TOML file, then `FLEXWATCH_*` variables, then flags; the later source wins."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from schemas.mqtt import MqttSettings
from schemas.openadr import OpenAdrSettings
from schemas.settings import KafkaSettings, Settings, UnusableError

_PREFIX = "FLEXWATCH_"
# By the name of a flag or a variable: its table, and its name there.
_NESTED = {name: ("kafka", name) for name in KafkaSettings.__struct_fields__} | {
    f"{section}_{name}": (section, name)
    for section, kind in (("mqtt", MqttSettings), ("openadr", OpenAdrSettings))
    for name in kind.__struct_fields__
}
_LISTS = ("alternatives", "skip_records", "openadr_pool_targets", "supply_cost")
_ALIASES = {"interval": "interval_minutes"}


def load_settings(config: Path | str | None = None, **overrides: Any) -> Settings:
    """Kafka's settings can be given by their own names, such as `broker`.

    Those of the bridges begin with `mqtt_` or `openadr_`.
    """
    return validated(stated(config, overrides))


def stated(config: Path | str | None, flags: Mapping[str, Any]) -> dict[str, Any]:
    """Only what the user has set, so that the rest can be inferred."""
    config = config or os.environ.get(f"{_PREFIX}CONFIG")
    values = _toml(Path(config)) if config else {}
    for name, value in (*_variables(), *flags.items()):
        if value is not None:
            section, own = _NESTED.get(name, (None, name))
            table = values.setdefault(section, {}) if section else values
            if not isinstance(table, dict):
                raise UnusableError(f"{config}: `{section}` must be a table")
            table[own] = value
    return values


def validated(values: Mapping[str, Any]) -> Settings:
    from operators.baselines import check_methods

    try:
        settings = msgspec.convert(values, Settings, strict=False)
    except msgspec.ValidationError as error:
        hint = ": use 5, 10, 15, 20, 30 or 60" if "$.interval_minutes" in str(error) else ""
        raise UnusableError(f"settings: {error}{hint}") from None
    check_methods(settings)
    return settings


def _toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise UnusableError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise UnusableError(f"{path}: not valid TOML: {error}") from None


def _variables() -> list[tuple[str, Any]]:
    found = []
    for variable, value in sorted(os.environ.items()):
        name = variable.removeprefix(_PREFIX).lower().removeprefix("kafka_")
        name = _ALIASES.get(name, name)
        if (
            variable.startswith(_PREFIX)
            and value
            and name in (*Settings.__struct_fields__, *_NESTED)
        ):
            found.append((name, value.split(",") if name in _LISTS else value))
    return found
