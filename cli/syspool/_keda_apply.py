"""Brings a cluster's KEDA objects in line with their manifests, through the `kubernetes` client."""

import json
import os
from collections.abc import Iterable, Iterator
from http import HTTPStatus
from pathlib import Path
from typing import Any

import urllib3
import yaml
from kubernetes import client, config

from syspool._errors import ApiError, InputError, Unreachable
from syspool._keda import GROUP, VERSION, Manifest

_TIMEOUT_SECONDS = 30
_ATTEMPTS = 5  # KEDA writes to these objects too, so a write can lose a race


def apply(
    manifests: Iterable[Manifest], kubeconfig: Path | None, context: str | None, *, dry_run: bool
) -> Iterator[str]:
    """Yields a line for each object, once it is done."""
    configuration = _configuration(kubeconfig, context)
    with client.ApiClient(configuration) as connection:
        for manifest in manifests:
            name = f"{manifest['kind']} {manifest['metadata']['name']}"
            try:
                outcome = _Object(connection, manifest, dry_run).settle()
            except client.ApiException as error:
                raise ApiError(f"{configuration.host} refused {name}: {_reason(error)}") from error
            except urllib3.exceptions.HTTPError as error:
                raise Unreachable(f"cannot reach {configuration.host}: {error}") from error
            yield f"{name} {outcome}{' (dry run)' if dry_run else ''}"


class _Object:
    def __init__(self, connection: Any, manifest: Manifest, dry_run: bool) -> None:
        self._api = client.CustomObjectsApi(connection)
        self._wanted = manifest
        self._name = manifest["metadata"]["name"]
        plural = f"{manifest['kind'].lower()}s"
        self._collection = (GROUP, VERSION, manifest["metadata"]["namespace"], plural)
        self._options: dict[str, Any] = {
            "field_manager": "syspool",
            "dry_run": "All" if dry_run else None,
            "_request_timeout": _TIMEOUT_SECONDS,
        }

    def settle(self) -> str:
        for _ in range(_ATTEMPTS - 1):
            try:
                return self._attempt()
            except client.ApiException as error:
                if error.status != HTTPStatus.CONFLICT:
                    raise
        return self._attempt()

    def _attempt(self) -> str:
        found = self._read()
        if found is None:
            self._api.create_namespaced_custom_object(
                *self._collection, self._wanted, **self._options
            )
            return "created"
        if found.get("spec") == self._wanted["spec"]:
            return "unchanged"
        if (found["metadata"].get("labels") or {}).get("app.kubernetes.io/managed-by") == "Helm":
            raise InputError(
                f"{self._wanted['kind']} {self._name} belongs to a Helm release, whose next "
                "upgrade would undo this: change the release's values instead"
            )
        # The rest stays: KEDA's finalizer, and annotations such as the one that pauses scaling.
        changed = found | {"spec": self._wanted["spec"]}
        self._api.replace_namespaced_custom_object(
            *self._collection, self._name, changed, **self._options
        )
        return "updated"

    def _read(self) -> Manifest | None:
        try:
            found = self._api.get_namespaced_custom_object(
                *self._collection, self._name, _request_timeout=_TIMEOUT_SECONDS
            )
        except client.ApiException as error:
            if error.status == HTTPStatus.NOT_FOUND:
                return None
            raise
        if not isinstance(found, dict) or "metadata" not in found:
            raise ApiError("the kubeconfig's server does not answer as Kubernetes does")
        return found


def _configuration(kubeconfig: Path | None, context: str | None) -> Any:
    """As kubectl chooses: the flag, KUBECONFIG, ~/.kube/config, and then a pod's own account."""
    configuration = client.Configuration(retries=False)
    named = str(kubeconfig or os.environ.get("KUBECONFIG", ""))
    file = named or os.path.expanduser("~/.kube/config")  # noqa: PTH111 (a pod may have no home)
    in_a_pod = "KUBERNETES_SERVICE_HOST" in os.environ
    try:
        if in_a_pod and not (named or context or Path(file).exists()):
            file = "the pod's service account"
            config.load_incluster_config(configuration)
        else:
            config.load_kube_config(file, context, configuration, persist_config=False)
    except config.ConfigException as error:
        raise InputError(f"cannot use {file}: {error}") from error
    except (yaml.YAMLError, TypeError, AttributeError, ValueError) as error:
        # The parser's own message can quote a token.
        raise InputError(f"{file} is not a kubeconfig") from error
    return configuration


def _reason(error: Any) -> str:
    try:
        return str(json.loads(error.body)["message"])
    except (ValueError, TypeError, KeyError):
        if error.status == HTTPStatus.NOT_FOUND:  # only an unknown route has no message
            return f"it has no {GROUP}/{VERSION}; is KEDA installed?"
        return f"{error.status} {error.reason}"
