"""The Helm chart, rendered by Helm's own library."""

from pathlib import Path
from typing import Any

import helm_python
import yaml

DEPLOY = Path(__file__).parents[2] / "deploy"
CHART = DEPLOY / "helm" / "syspool"
SERVER, SYSTEM_POOL = "syspool-server", "noetl-worker-system-pool"

Manifest = dict[str, Any]


class Release(dict[tuple[str, str], Manifest]):
    """The rendered objects, by kind and name."""

    def __init__(self, values: dict[str, Any] | None = None, namespace: str = "noetl") -> None:
        with helm_python.Chart.load(CHART) as chart:
            chart.validate_schema(values)
            files = chart.render(values, name="syspool", namespace=namespace)
        for file, text in files.items():
            if file.endswith(".yaml"):
                for manifest in filter(None, yaml.load_all(text, _StrictLoader)):
                    key = manifest["kind"], manifest["metadata"]["name"]
                    assert key not in self
                    self[key] = manifest

    def of_kind(self, *kinds: str) -> list[Manifest]:
        return [manifest for (kind, _), manifest in self.items() if kind in kinds]

    def pod(self, name: str) -> Manifest:
        return (self.get(("Job", name)) or self["Deployment", name])["spec"]["template"]["spec"]

    def container(self, name: str) -> Manifest:
        (container,) = self.pod(name)["containers"]
        return container

    def env(self, name: str) -> dict[str, Any]:
        entries = self.container(name)["env"]
        return {each["name"]: each.get("value", each.get("valueFrom")) for each in entries}


class _StrictLoader(yaml.CSafeLoader):
    """Kubernetes refuses a key that comes twice, where PyYAML takes the last."""

    def construct_mapping(self, node, deep=False):
        keys = [key.value for key, _ in node.value]
        assert len(keys) == len(set(keys)), keys
        return super().construct_mapping(node, deep)
