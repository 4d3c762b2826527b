"""From an MQTT message to a sample, by the sources that are configured."""

from datetime import UTC, datetime
from typing import Any

import msgspec
from paho.mqtt.client import topic_matches_sub

from operators.intake.rejections import rejection
from schemas.inputs import Sample
from schemas.limits import MAX_ACTIVATION_BYTES
from schemas.mqtt import HOUSEHOLD_LEVEL, MqttSettings, MqttSource
from schemas.outputs import Rejection, Source

# As seconds, a larger time would lie after the year 5000, so it is taken for milliseconds.
_MOST_SECONDS = 1e11


class SampleMaker:
    def __init__(self, settings: MqttSettings) -> None:
        self._settings = settings
        # By device and field, the last value of a source that leaves out what has not changed.
        self._last: dict[tuple[str, str], float] = {}

    def made_of(
        self, topic: str, payload: bytes, received: datetime | None
    ) -> Sample | Rejection | None:
        """None if it is no reading of a meter. `received` is None for a retained message."""
        sources = [s for s in self._settings.sources if topic_matches_sub(s.topic_filter, topic)]
        origin = Source(topic=f"mqtt:{topic}")
        if not sources or not payload:
            return None
        if len(payload) > MAX_ACTIVATION_BYTES:
            return rejection("too_large", f"the message has {len(payload)} bytes", origin, payload)
        try:
            content = msgspec.json.decode(payload)
        except (ValueError, RecursionError) as error:
            return rejection("unreadable", str(error), origin, payload)
        try:
            made = (self._sample(source, topic, content, received) for source in sources)
            return next(filter(None, made), None)
        except (ValueError, OverflowError) as error:
            return rejection("invalid", str(error), origin, payload)

    def _sample(
        self, source: MqttSource, topic: str, content: Any, received: datetime | None
    ) -> Sample | None:
        fields = {"import_kwh": source.import_kwh, "export_kwh": source.export_kwh, "kw": source.kw}
        given = {path: _at(content, path) for paths in fields.values() for path in paths}
        if source.partial and all(value is None for value in given.values()):
            return None
        device = _device(source, topic, content)
        sample: dict[str, Any] = {"household": self._settings.households.get(device, device)}
        known = {path: self._value(source, device, path, value) for path, value in given.items()}
        for name, paths in fields.items():
            values = [value for path in paths if (value := known[path]) is not None]
            if paths and len(values) == len(paths):
                sample[name] = round(sum(values) * (source.factor or 1), 6)
        sample["time"] = _time(_needed(content, source.time)) if source.time else received
        if sample["time"] is None or not sample.keys() & {"import_kwh", "kw"}:
            return None
        return msgspec.convert(sample, Sample)

    def _value(self, source: MqttSource, device: str, path: str, value: Any) -> float | None:
        if value is None and source.partial:
            return self._last.get((device, path))
        try:
            number = msgspec.convert(value, float, strict=False)
        except ValueError:
            raise ValueError(f"`{path}` is {'missing' if value is None else 'no number'}") from None
        if source.partial:
            self._last[device, path] = number
        return number


def _at(content: Any, path: str) -> Any:
    """An empty path is the whole message."""
    for step in path.split(".") if path else ():
        if isinstance(content, list) and step.isdecimal() and int(step) < len(content):
            content = content[int(step)]
        else:
            content = content.get(step) if isinstance(content, dict) else None
    return content


def _needed(content: Any, path: str) -> Any:
    if not isinstance(value := _at(content, path), str | int | float):
        raise ValueError(f"`{path}` is missing")
    return value


def _device(source: MqttSource, topic: str, content: Any) -> str:
    if source.household_field is not None:
        return str(_needed(content, source.household_field))
    return source.household or topic.split("/")[source.topic.split("/").index(HOUSEHOLD_LEVEL)]


def _time(value: str | float) -> Any:
    """Text is left to the sample's own check."""
    if isinstance(value, str):
        return value
    try:
        return datetime.fromtimestamp(value / 1000 if value > _MOST_SECONDS else value, UTC)
    except OSError:
        raise ValueError(f"{value} is no time") from None
