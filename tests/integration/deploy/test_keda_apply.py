"""`syspool keda apply`, against a double. Every call names its kubeconfig."""

import threading

import pytest
import yaml
from typer.testing import CliRunner

from syspool._commands.keda import keda
from syspool_protocol.errors import SyspoolError
from tests.support.kubernetes_api import KubernetesApi

NAME = "noetl-worker-system-pool"
SCALED = ("noetl", "scaledobjects", NAME)


@pytest.fixture
def api():
    with KubernetesApi() as api:
        threading.Thread(target=api.serve_forever, args=[0.01], daemon=True).start()
        yield api
        api.shutdown()


@pytest.fixture
def kubeconfig(api, tmp_path):
    return api.write_kubeconfig(tmp_path / "kubeconfig")


@pytest.fixture
def apply(kubeconfig):
    def run(*flags):
        arguments = ["apply", "--kubeconfig", str(kubeconfig), *flags]
        lines = CliRunner().invoke(keda, arguments, catch_exceptions=False).stdout.splitlines()
        return [line.partition(f"{NAME} ")[2] for line in lines]

    return run


def test_it_stores_what_render_prints_and_then_writes_nothing(api, apply):
    assert apply() == ["created", "created"]
    rendered = yaml.safe_load_all(CliRunner().invoke(keda, ["render"]).stdout)
    assert [each["spec"] for each in api.objects.values()] == [each["spec"] for each in rendered]
    assert apply() == ["unchanged", "unchanged"]
    assert api.writes == ["POST", "POST"]


def test_a_dry_run_asks_the_cluster_and_stores_nothing(api, apply):
    assert apply("--dry-run") == ["created (dry run)"] * 2
    assert (api.writes, api.objects) == (["POST", "POST"], {})
    apply()
    assert apply("--dry-run", "--max-replicas", "3")[1] == "updated (dry run)"
    assert api.objects[SCALED]["spec"]["maxReplicaCount"] == 10


def test_an_update_outlasts_a_race_and_keeps_what_others_wrote(api, apply):
    apply()
    theirs = {"finalizers": ["finalizer.keda.sh"], "annotations": {"paused": "true"}}
    api.objects[SCALED]["metadata"] |= theirs
    api.objects[SCALED]["spec"]["idleReplicaCount"] = 0
    api.races = 3
    assert apply("--max-replicas", "3") == ["unchanged", "updated"]
    stored = api.objects[SCALED]
    assert (stored["spec"]["maxReplicaCount"], "idleReplicaCount" in stored["spec"]) == (3, False)
    assert theirs.items() <= stored["metadata"].items()


def test_it_leaves_a_helm_releases_objects_alone(api, apply):
    apply()
    api.objects[SCALED]["metadata"]["labels"] = {"app.kubernetes.io/managed-by": "Helm"}
    with pytest.raises(SyspoolError, match="belongs to a Helm release"):
        apply("--max-replicas", "3")


def test_what_is_in_the_way_is_named(api, apply, kubeconfig):
    with pytest.raises(SyspoolError, match=r"cannot use .*kubeconfig.*absent"):
        apply("--context", "absent")
    api.has_keda = False
    with pytest.raises(SyspoolError, match="is KEDA installed"):
        apply()
    api.write_kubeconfig(kubeconfig, token="wrong")
    with pytest.raises(SyspoolError, match=f"refused TriggerAuthentication {NAME}: Unauthorized"):
        apply()
    api.shutdown()
    api.server_close()
    with pytest.raises(SyspoolError, match=r"cannot reach http://127\.0\.0\.1"):
        apply()


@pytest.mark.parametrize("text", [None, "", "token: [hush", "- a list", "just text"])
def test_a_file_that_is_no_kubeconfig_is_named(apply, kubeconfig, text):
    kubeconfig.unlink() if text is None else kubeconfig.write_text(text)
    with pytest.raises(SyspoolError, match=str(kubeconfig)) as refusal:
        apply()
    assert "hush" not in str(refusal.value)
