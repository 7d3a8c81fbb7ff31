"""The Helm chart: valid for Kubernetes, as strict as the docs say, and clear about bad values."""

import re

import helm_python
import kubernetes_validate
import pytest
import yaml

from syspool_server import ServerSettings
from syspool_worker.oauth_provider import EXCHANGE_SECONDS
from tests.support.chart import CHART, DEPLOY, SERVER, SYSTEM_POOL, Release

GPU_POOL = "noetl-worker-gpu-pool"
POLICY = "# {{ not a template }}\n---\nversion: 1\n"
EVERYTHING = {
    "image": {"repository": "registry.test/syspool", "tag": "1", "pullSecrets": ["pull"]},
    "bindAddress": "::",
    "env": [{"name": "OTEL_SERVICE_NAME", "value": "a: b"}],
    "postgres": {"caSecret": "postgres-ca", "certSecret": "postgres-cert"},
    "nats": {f"{kind}Secret": f"nats-{kind}" for kind in ("login", "creds", "ca", "cert")},
    "policy": {"content": POLICY},
    "bootstrap": {"configMap": "my-bootstrap"},
    "server": {
        "tls": {"certSecret": "server-tls", "caSecret": "server-tls"},
        "nodeSelector": {"disk": "fast"},
        "tolerations": [{"operator": "Exists"}],
        "podAnnotations": {"a": "1"},
    },
    "workerDefaults": {"drainSeconds": 100},
    "workerPools": {
        "system": {"keychain": ["KEY"], "env": [{"name": "KEY", "value": "1"}]},
        "shared": {"enabled": False},
        "gpu": {"tenants": ["acme", "globex"], "residents": ["acme/feed"], "replicas": 0},
    },
    "networkPolicy": {"metricsFrom": []},
}


@pytest.fixture(scope="module")
def full():
    return Release(EVERYTHING)


@pytest.fixture(scope="module", params=["defaults", "everything"])
def release(request, full):
    return full if request.param == "everything" else Release()


def names(release, *kinds):
    return [manifest["metadata"]["name"] for manifest in release.of_kind(*kinds)]


def test_helm_finds_no_fault():
    assert not helm_python.lint(CHART, strict=True).get("errors")


@pytest.mark.parametrize("version", ["1.27", "1.37"])
def test_every_object_fits_kubernetes_schemas(full, version):
    for manifest in full.values():
        if not manifest["apiVersion"].startswith("keda.sh/"):
            kubernetes_validate.validate(manifest, version, strict=True)


def test_the_defaults_fit_them_too():
    for manifest in Release().of_kind("Deployment", "NetworkPolicy", "Role", "Job"):
        kubernetes_validate.validate(manifest, "1.37", strict=True)


def test_the_image_is_this_release(release):
    version = re.search(r'^version = "(.*)"', (DEPLOY.parent / "pyproject.toml").read_text(), re.M)
    assert (
        release["Deployment", SERVER]["metadata"]["labels"]["app.kubernetes.io/version"]
        == version[1]
    )
    assert f"image: syspool:{version[1]}\n" in (DEPLOY / "compose.yml").read_text()


def test_every_pod_is_confined(release):
    for name in names(release, "Deployment", "Job"):
        pod, container = release.pod(name), release.container(name)
        assert pod["securityContext"]["runAsNonRoot"]
        assert not pod["automountServiceAccountToken"]
        assert ("ServiceAccount", pod["serviceAccountName"]) in release
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }
        assert container["resources"]["limits"]["memory"]
        assert [m["name"] for m in container["volumeMounts"]] == [v["name"] for v in pod["volumes"]]


def selects(selector, labels):
    expressions = selector.get("matchExpressions", [])
    return selector["matchLabels"].items() <= labels.items() and all(
        labels.get(each["key"]) in each["values"] for each in expressions
    )


def test_every_deployment_has_one_budget_and_one_network_policy(release):
    for deployment in release.of_kind("Deployment"):
        labels = deployment["spec"]["template"]["metadata"]["labels"]
        for kind, field in [
            ("Deployment", "selector"),
            ("PodDisruptionBudget", "selector"),
            ("NetworkPolicy", "podSelector"),
        ]:
            assert sum(selects(each["spec"][field], labels) for each in release.of_kind(kind)) == 1


def test_a_worker_has_no_way_to_postgres_nor_the_servers_key(release):
    for name in set(names(release, "Deployment", "Job")) - {SERVER}:
        assert not re.search("postgres|DATABASE|PG|TLS_KEY|SECOND_TOKEN", str(release.pod(name)))
    rules = release["NetworkPolicy", "syspool-workers"]["spec"]
    assert {port["port"] for rule in rules["egress"] for port in rule["ports"]} == {
        53,
        443,
        4222,
        8082,
    }
    assert all(rule["from"] for rule in rules.get("ingress", []))


def test_the_role_reads_its_own_secret_and_config_maps_and_no_more(full):
    def rules(release):
        (role,) = release.of_kind("Role", "ClusterRole")
        return [
            (*rule["verbs"], *rule["resources"], *rule["resourceNames"]) for rule in role["rules"]
        ]

    token = ("get", "secrets", "noetl-internal-api-token")
    assert rules(Release()) == [token]
    assert rules(full) == [token, ("get", "configmaps", "my-bootstrap", "syspool-policy")]
    assert full.pod(SYSTEM_POOL)["serviceAccountName"] == SYSTEM_POOL
    assert [each["name"] for each in full["RoleBinding", SYSTEM_POOL]["subjects"]] == [SYSTEM_POOL]


def test_only_the_system_pools_playbooks_get_the_token(full):
    env = full.env(SYSTEM_POOL)
    assert env["NOETL_INTERNAL_API_TOKEN"]["secretKeyRef"]["name"] == "noetl-internal-api-token"
    assert env["NOETL_KEYCHAIN_ENV_VARS"] == "NOETL_INTERNAL_API_TOKEN,KEY"
    assert "NOETL_KEYCHAIN_ENV_VARS" not in full.env(GPU_POOL)


def test_the_grace_period_covers_the_drain(release):
    drain = int(release.env(SYSTEM_POOL)["SYSPOOL_DRAIN_SECONDS"])
    assert release.pod(SYSTEM_POOL)["terminationGracePeriodSeconds"] > drain + EXCHANGE_SECONDS


def test_a_pool_of_ones_own_is_known_to_the_server(full):
    assert sorted(names(full, "Deployment")) == [GPU_POOL, SYSTEM_POOL, SERVER]
    settings = ServerSettings(database_url="x", extra_pools=full.env(SERVER)["SYSPOOL_EXTRA_POOLS"])
    assert [settings.pools_of(t) for t in ("acme", "other")] == [["shared", "gpu"], ["shared"]]
    assert full["Deployment", GPU_POOL]["spec"]["replicas"] == 0
    assert full.container(GPU_POOL)["args"] == [
        "worker",
        "--pool=gpu",
        "--resident=acme/feed",
        "--policy=/etc/syspool/policy/policy.yml",
    ]
    assert full.env(GPU_POOL)["WORKER_METRICS_BIND"] == "[::]:9090"


def test_a_files_text_arrives_as_it_is(full):
    assert full["ConfigMap", "syspool-policy"]["data"] == {"policy.yml": POLICY}


@pytest.mark.parametrize(
    ("scaling", "kinds"), [({"enabled": False}, []), ({"minReplicas": 1}, ["ScaledObject"])]
)
def test_only_a_pool_that_may_be_at_zero_is_woken_after_an_upgrade(scaling, kinds):
    release = Release({"workerPools": {"system": {"autoscaling": scaling}}})
    assert [each["kind"] for each in release.of_kind("Job", "ScaledObject")] == kinds


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ("workerPools: {system: {replica: 2}}", "replica"),
        ("workerPools: {Big_Pool: {}}", "Big_Pool"),
        ("workerPools: {system: {maxConcurrent: 0}}", "maxConcurrent"),
        ("workerPools: {system: {autoscaling: {minReplicas: 11}}}", "more than maxReplicas"),
        ("workerPools: {shared: {tenants: [acme]}}", "shared.tenants"),
        ("nats: {url: 'nats://ann:hush@nats:4222'}", "nats/url"),
        ("env: [{name: SYSPOOL_DATABASE_URL, value: x}]", "the database's credentials"),
        ("env: [{name: X, valueFrom: {secretKeyRef: {name: syspool-postgres}}}]", "X would give"),
        ("postgres: {secret: noetl-internal-api-token}", "cannot be token.secret"),
        ("policy: {content: a, configMap: b}", "not both"),
        ("bootstrap: {files: {seed.json: '{}'}}", "must have bootstrap.yml"),
    ],
)
def test_bad_values_are_named(values, named):
    with pytest.raises(helm_python.HelmError, match=named):
        Release(yaml.safe_load(values))
