"""Runs a rendered pod as a process on loopback, with the command and environment that it is given.

The one difference from a container is that mount paths lie under a folder of the pod's own.
"""

import os
import re
from pathlib import Path

import httpx

from syspool._service import Service
from tests.support.chart import Manifest, Release

Secrets = dict[str, dict[str, str]]


class Pod(Service):
    """`is_ready` asks the rendered probes."""

    def __init__(self, release: Release, workload: str, secrets: Secrets, root: Path) -> None:
        self.container = release.container(workload)
        self.root = root
        self._release = release
        self._secrets = secrets
        volumes = {volume["name"]: volume for volume in release.pod(workload)["volumes"]}
        for mount in self.container["volumeMounts"]:
            folder = root / mount["mountPath"].lstrip("/")
            folder.mkdir(parents=True)
            for name, text in self._files_of(volumes[mount["name"]]).items():
                (folder / name).write_text(text)
        env = {"HOME": str(root / "tmp"), "PATH": os.defpath}  # as the image has them
        for variable in self.container["env"]:
            if (value := self._value_of(variable)) is not None:
                env[variable["name"]] = value
        assert self.container["command"] == ["syspool"]
        arguments = list(map(self._moved, self.container["args"]))
        super().__init__(root.name, arguments, env=env, run_folder=root.parent)

    def is_ready(self) -> bool:
        return all(map(self.passes, ("startupProbe", "livenessProbe", "readinessProbe")))

    def passes(self, probe: str) -> bool:
        """Like a kubelet, it does not verify the certificate."""
        get = self.container[probe]["httpGet"]
        (port,) = (p["containerPort"] for p in self.container["ports"] if p["name"] == get["port"])
        url = f"{get.get('scheme', 'HTTP').lower()}://127.0.0.1:{port}{get['path']}"
        if self.url is None:  # until it listens, the port may be anyone's
            return False
        try:
            return httpx.get(url, verify=False, trust_env=False).is_success
        except httpx.TransportError:
            return False

    def _moved(self, text: str) -> str:
        return re.sub(r"(^|=)/etc/", lambda found: f"{found[1]}{self.root}/etc/", text)

    def _files_of(self, volume: Manifest) -> dict[str, str]:
        if "configMap" in volume:
            return self._release["ConfigMap", volume["configMap"]["name"]]["data"]
        if "emptyDir" in volume:
            return {}
        return {
            item["path"]: self._secrets[source["secret"]["name"]][item["key"]]
            for source in volume["projected"]["sources"]
            for item in source["secret"]["items"]
        }

    def _value_of(self, variable: Manifest) -> str | None:
        match variable:
            case {"value": value}:
                return self._moved(value)
            case {"valueFrom": {"secretKeyRef": {"name": name, "key": key, "optional": True}}}:
                return self._secrets[name].get(key)
            case {"valueFrom": {"secretKeyRef": {"name": name, "key": key}}}:
                return self._secrets[name][key]
            case {"valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}:
                return self.root.name
        raise AssertionError(f"no value for {variable}")
