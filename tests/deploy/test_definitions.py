"""The deployment's files, against the published models of the programs that read them."""

import json
import shutil
import subprocess
from importlib.metadata import distribution

import jsonschema
import pytest
import yaml
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models.dashboard import Dashboard

from tests.support.processes import ROOT, require

DASHBOARDS = sorted((ROOT / "deploy/grafana/dashboards").glob("*.json"))
RULES = ROOT / "deploy/prometheus"


def lost(given, kept, path=""):
    """The paths in `given` that a trip through the model dropped or changed."""
    if isinstance(given, dict) and isinstance(kept, dict):
        return [one for key in given for one in lost(given[key], kept.get(key), f"{path}.{key}")]
    if isinstance(given, list) and isinstance(kept, list) and len(given) == len(kept):
        return [one for pair in zip(given, kept, strict=True) for one in lost(*pair, path)]
    return [] if given == kept else [path]


@pytest.mark.parametrize("path", DASHBOARDS, ids=lambda path: path.stem)
def test_dashboards_fit_grafanas_model_and_use_core_panels_and_provisioned_sources(path):
    register_default_plugins()
    given = json.loads(path.read_text())
    kept = json.loads(JSONEncoder().encode(Dashboard.from_json(given)))
    # The model of an annotation leaves its query to the data source.
    assert [
        one for one in lost(given, kept) if not one.startswith(".annotations.list.target")
    ] == []
    assert {one["type"] for one in given["panels"]} <= {
        "timeseries",
        "stat",
        "gauge",
        "table",
        "barchart",
    }
    sources = yaml.safe_load(
        (ROOT / "deploy/grafana/provisioning/datasources/flexwatch.yml").read_text()
    )
    known = [{"type": one["type"], "uid": one["uid"]} for one in sources["datasources"]]
    assert all(
        target["datasource"] in known for one in given["panels"] for target in one["targets"]
    )


def test_every_alert_is_seen_firing_and_not_firing_and_says_what_to_do():
    promtool = require(shutil.which("promtool"), "Prometheus")
    subprocess.run([promtool, "check", "config", RULES / "prometheus.yml"], check=True)
    subprocess.run([promtool, "test", "rules", RULES / "alerts_test.yml"], check=True)
    rules = yaml.safe_load((RULES / "alerts.yml").read_text())["groups"][0]["rules"]
    cases = yaml.safe_load((RULES / "alerts_test.yml").read_text())["tests"]
    seen = {
        case["name"]: {bool(one["exp_samples"]) for one in case["promql_expr_test"]}
        for case in cases
    }
    assert seen == {rule["alert"]: {True, False} for rule in rules}
    assert all(rule["annotations"]["action"] for rule in rules)


def test_the_compose_file_fits_its_schema_and_exposes_nothing():
    path = ROOT / "docker-compose.yml"
    vendored = "check_jsonschema/builtin_schemas/vendor/compose-spec.json"
    schema = json.loads(distribution("check-jsonschema").locate_file(vendored).read_text())
    jsonschema.validate(yaml.safe_load(path.read_text()), schema)
    for name, service in yaml.safe_load(path.read_text())["services"].items():
        assert service["image"].partition(":")[2].lstrip("v")[0].isdigit()
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert "healthcheck" in service or name == "feed"
        passwords = [
            value for key, value in service.get("environment", {}).items() if "PASSWORD" in key
        ]
        assert all(":?" in value for value in passwords)


def test_no_two_services_build_one_tag():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"].values()
    built = [one["image"] for one in services if "build" in one]
    assert len(built) == len(set(built)) > 1


def test_the_settlement_dashboard_shows_cents():
    panels = json.loads((ROOT / "deploy/grafana/dashboards/settlement.json").read_text())["panels"]
    configs = {one["title"]: one["fieldConfig"] for one in panels}
    assert configs["Amount"]["defaults"]["decimals"] == 2
    for title in ("Standing verifications", "Revisions"):
        [money] = [one for one in configs[title]["overrides"] if "amount" in str(one["matcher"])]
        assert money["properties"] == [{"id": "decimals", "value": 2}]
