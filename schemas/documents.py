"""Generate the JSON Schemas and the AsyncAPI document: `python -m schemas.documents docs`."""

import json
import sys
from pathlib import Path
from typing import Any

import msgspec

from schemas.inputs import INPUTS
from schemas.settings import KafkaSettings, Settings
from schemas.topics import KEYS, MESSAGE_OF


def documents() -> dict[str, str]:
    """The text of each generated file, by its path under docs/."""
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    made = {
        f"schemas/{name}.json": dialect | msgspec.json.schema(kind)
        for name, kind in (MESSAGE_OF | {"settings": Settings}).items()
    }
    made["asyncapi.json"] = _asyncapi()
    return {path: json.dumps(content, indent=2) + "\n" for path, content in made.items()}


def _asyncapi() -> dict[str, Any]:
    payloads, components = msgspec.json.schema_components(
        MESSAGE_OF.values(), ref_template="#/components/schemas/{name}"
    )
    channels = {}
    for (topic, kind), payload in zip(MESSAGE_OF.items(), payloads, strict=True):
        message: dict[str, Any] = {"payload": payload}
        if topic in KEYS:
            key = {"type": "string", "description": f"The message's `{KEYS[topic]}`."}
            message["bindings"] = {"kafka": {"key": key}}
        channels[topic] = {
            "address": KafkaSettings().topic_prefix + topic,
            "messages": {kind.__name__: message},
        }
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "flexwatch", "version": "1", "license": {"name": "Apache-2.0"}},
        "defaultContentType": "application/json",
        "channels": channels,
        "operations": {
            topic: {
                "action": "receive" if topic in INPUTS else "send",
                "channel": {"$ref": f"#/channels/{topic}"},
            }
            for topic in MESSAGE_OF
        },
        "components": {"schemas": components},
    }


if __name__ == "__main__":
    for relative, text in documents().items():
        target = Path(sys.argv[1], relative)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(text, encoding="utf-8")
