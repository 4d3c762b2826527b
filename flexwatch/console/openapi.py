"""The OpenAPI document, made from the types that the routes take and give."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from flexwatch.console.api import Problem

_REFERENCE = "#/components/schemas/{name}"
_REFUSALS = {
    "400": "A parameter is wrong, or the Host header is not allowed.",
    "401": "The token is missing or wrong.",
}


@dataclass(frozen=True)
class Endpoint:
    name: str
    path: str
    summary: str
    query: type[msgspec.Struct]
    answer: type[msgspec.Struct]


def document(operations: Sequence[Endpoint]) -> dict[str, Any]:
    kinds = [Problem, *(one.answer for one in operations)]
    (problem, *answers), schemas = msgspec.json.schema_components(kinds, ref_template=_REFERENCE)
    paths: dict[str, Any] = {}
    for one, answer in zip(operations, answers, strict=True):
        parameters = _parameters(one.query)
        refusals = dict(_REFUSALS)
        if "{id}" in one.path:
            parameters.append(
                {"name": "id", "in": "path", "required": True, "schema": {"type": "string"}}
            )
            refusals["404"] = "There is no such activation."
        responses = {code: _response(text, problem) for code, text in refusals.items()}
        paths[one.path] = {
            "get": {
                "operationId": one.name,
                "summary": one.summary,
                "parameters": parameters,
                "responses": {"200": _response(one.summary, answer), **responses},
            }
        }
    return {
        "openapi": "3.1.0",
        "info": {"title": "flexwatch", "version": "1", "license": {"name": "Apache-2.0"}},
        "paths": paths,
        "security": [{}, {"token": []}],
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _parameters(query: type[msgspec.Struct]) -> list[dict[str, Any]]:
    """A parameter is left out rather than null."""
    found = []
    for name, schema in msgspec.json.schema(query)["$defs"][query.__name__]["properties"].items():
        found.append({"name": name, "in": "query", "schema": schema.get("anyOf", [schema])[0]})
    return found


def _response(text: str, schema: dict[str, Any]) -> dict[str, Any]:
    return {"description": text, "content": {"application/json": {"schema": schema}}}
