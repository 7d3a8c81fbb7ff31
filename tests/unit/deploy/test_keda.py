"""`syspool keda render`: held to KEDA's own schemas, and the chart to it."""

import json

import jsonschema
import pytest
import yaml
from typer.testing import CliRunner

from syspool._commands.keda import keda
from syspool._errors import UsageError
from tests.support.chart import DEPLOY, Release

SCHEMAS = DEPLOY.parents[1] / "shared" / "keda"

EVERY_FLAG = """
    --namespace 123 --min-replicas 2 --max-replicas 7 --polling-seconds 3 --cooldown-seconds 4
    --commands-per-replica 5 --rows-per-replica 20000000 --nats-monitor nats.test:1 --nats-https
    --nats-account on --server-url https://server.test/base/ --secret 1e3 --secret-key true
"""
SCALING = {"minReplicas": 2, "maxReplicas": 7, "pollingSeconds": 3, "cooldownSeconds": 4}
SCALING |= {"commandsPerReplica": 5, "rowsPerReplica": 20_000_000}
EVERY_VALUE = {
    "token": {"secret": "1e3", "key": "true"},
    "nats": {"monitor": {"endpoint": "nats.test:1", "https": True, "account": "on"}},
    "server": {"url": "https://server.test/base/"},
    "workerPools": {"system": {"autoscaling": SCALING}},
}
ONLY_GPU = {"system": {"enabled": False}, "gpu": {"autoscaling": {"enabled": True}}}


def printed(flags=""):
    return CliRunner().invoke(keda, ["render", *flags.split()], catch_exceptions=False).stdout


def render(flags=""):
    return list(yaml.safe_load_all(printed(flags)))


@pytest.mark.parametrize(
    ("flags", "values", "namespace"),
    [
        ("", {}, "noetl"),
        ("--namespace other", {}, "other"),
        (EVERY_FLAG, EVERY_VALUE, "123"),
        ("--pool gpu", {"workerPools": ONLY_GPU}, "noetl"),
    ],
    ids=["defaults", "namespace", "everything", "another pool"],
)
def test_the_chart_has_not_drifted_from_the_generator(flags, values, namespace):
    release = Release(values, namespace)
    charted = release.of_kind("TriggerAuthentication", "ScaledObject")
    for manifest in charted:
        del manifest["metadata"]["labels"]
    assert charted == render(flags)
    target = release["Deployment", charted[-1]["spec"]["scaleTargetRef"]["name"]]
    assert "replicas" not in target["spec"]  # or each upgrade would undo KEDA's work


def test_text_that_go_would_read_as_a_number_is_quoted():
    assert "name: '1e3'" in printed("--secret 1e3")
    assert "key: 'y'" in printed("--secret-key y")


def closed(schema):
    """A cluster drops an unknown field in silence, so here one is an error."""
    if not isinstance(schema, dict):
        return schema
    schema = {key: closed(value) for key, value in schema.items()}
    return {"additionalProperties": False, **schema} if "properties" in schema else schema


@pytest.mark.skipif(not SCHEMAS.exists(), reason="needs KEDA's schemas in ../shared/keda")
@pytest.mark.parametrize("flags", ["", EVERY_FLAG], ids=["defaults", "everything"])
def test_the_objects_fit_kedas_schemas(flags):
    manifests = render(flags)
    for manifest in manifests:
        text = (SCHEMAS / f"keda.sh_{manifest['kind'].lower()}s.yaml").read_text()
        definition = yaml.load(text, yaml.CSafeLoader)["spec"]
        (version,) = definition["versions"]
        assert manifest["apiVersion"] == f"{definition['group']}/{version['name']}"
        jsonschema.Draft7Validator(closed(version["schema"]["openAPIV3Schema"])).validate(manifest)

    scalers = json.loads((SCHEMAS / "scalers-schema.json").read_text())["scalers"]
    for trigger in manifests[-1]["spec"]["triggers"]:
        (parameters,) = (each["parameters"] for each in scalers if each["type"] == trigger["type"])
        required = {p["name"] for p in parameters if not (p.get("optional") or "default" in p)}
        known = {p["name"] for p in parameters} | {"authMode"}  # which the schema omits
        assert required <= set(trigger["metadata"]) <= known


@pytest.mark.parametrize(
    "flags",
    [
        "--pool Big",
        f"--pool {'a' * 31}",
        "--namespace a.b",
        "--nats-monitor http://nats:8222",
        "--server-url server:8082",
        "--server-url http://ann:hush@server",
        "--secret a_b",
        "--min-replicas 11",
    ],
)
def test_a_flag_that_could_not_work_is_named(flags):
    with pytest.raises(UsageError, match=flags.split()[0]):
        render(flags)
