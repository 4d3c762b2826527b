"""All that a user's program can rely on, one fact a line."""

import inspect
import json

import click

import flexwatch
from flexwatch.cli import flexwatch as command_line
from tests.support.processes import ROOT


def surface():
    return {*_python(), *_commands(), *_messages(), *_topics()}


def _python():
    exported = {name: getattr(flexwatch, name) for name in flexwatch.__all__}
    # Not exported, but `simulate` returns one.
    exported["Feed"] = inspect.signature(flexwatch.simulate).return_annotation
    for name, thing in exported.items():
        yield f"python {name}"
        if not inspect.isclass(thing):
            yield from _arguments(name, thing)
        elif not issubclass(thing, Exception):
            yield from _arguments(name, thing)
            yield from _members(name, thing)


def _members(name, kind):
    fields = getattr(kind, "__dataclass_fields__", {})
    for member in {*dir(kind), *fields}:
        if not member.startswith("_"):
            yield f"python {name}.{member}"
            if member not in fields and callable(method := getattr(kind, member)):
                yield from _arguments(f"{name}.{member}", method)


def _arguments(name, function):
    for position, one in enumerate(inspect.signature(function).parameters.values()):
        yield f"python {name}({one.name})"
        if one.kind is one.POSITIONAL_OR_KEYWORD:
            yield f"python {name}({one.name}) is at position {position}"
        if one.default is one.empty and one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL):
            yield f"python {name}({one.name}) is required"


def _commands(group=command_line, prefix=""):
    for own, command in group.commands.items():
        name = prefix + own
        yield f"command {name}"
        if isinstance(command, click.Group):
            yield from _commands(command, f"{name} ")
        for one in command.params:
            for flag in (*one.opts, *one.secondary_opts):
                yield f"command {name} {flag}"
                if isinstance(one.type, click.Choice):
                    yield from (f"command {name} {flag} {choice}" for choice in one.type.choices)
                if one.multiple:
                    yield f"command {name} {flag} can be repeated"
                if one.required:
                    yield f"command {name} {flag} is required"


def _messages():
    """From the published schemas, which another test holds to the code."""
    inputs = {name for name, action in _actions().items() if action == "receive"} | {"settings"}
    for path in (ROOT / "docs/schemas").glob("*.json"):
        for kind, schema in json.loads(path.read_text())["$defs"].items():
            for field, form in schema["properties"].items():
                where = f"message {path.stem} {kind}.{field}"
                yield where
                for option in form.get("anyOf", [form]):
                    if "type" in option:
                        yield f"{where} may be of type {option['type']}"
                    yield from (f"{where} may be {value}" for value in option.get("enum", ()))
                if field in schema["required"]:
                    yield f"{where} is {'required' if path.stem in inputs else 'always there'}"


def _topics():
    for name, channel in _asyncapi()["channels"].items():
        [message] = channel["messages"].values()
        yield f"topic {channel['address']}: {_actions()[name]}"
        if "bindings" in message:
            key = message["bindings"]["kafka"]["key"]["description"]
            yield f"topic {channel['address']} has as its key: {key}"


def _actions():
    return {name: one["action"] for name, one in _asyncapi()["operations"].items()}


def _asyncapi():
    return json.loads((ROOT / "docs/asyncapi.json").read_text())
