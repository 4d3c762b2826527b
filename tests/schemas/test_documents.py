import json

import jsonschema
import msgspec
import pytest

from flexwatch import Bounds, Erasure, Request
from schemas.documents import documents
from schemas.outputs import OUTPUTS
from tests.support.devices import charges, prices
from tests.support.pools import at, of, simulated, stream
from tests.support.processes import ROOT


@pytest.mark.parametrize("path", documents())
def test_generated_documents_are_not_stale(path):
    assert (ROOT / "docs" / path).read_text() == documents()[path], "run `make schemas`"


def test_every_kind_of_output_fits_its_published_schema():
    pipeline, outputs = stream(simulated("clocks"), every_hours=48)
    span = "north", at(20), at(20, 1)
    pipeline.send([Bounds("north-0000", *span, 0, 2, 0.1, 0.1), Request("r", *span, 1)])
    pipeline.send([*charges(), *prices(), Erasure("nobody")])
    outputs += pipeline.poll()
    for topic, kind in OUTPUTS.items():
        schema = json.loads((ROOT / f"docs/schemas/{topic}.json").read_text())
        jsonschema.validate(json.loads(msgspec.json.encode(of(kind, outputs)[-1])), schema)
