"""A Kubernetes API on loopback that stores KEDA's objects, with versions and dry runs."""

import json
import re
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

TOKEN = "a-cluster-token"

_ROUTE = re.compile(
    r"/apis/keda\.sh/v1alpha1/namespaces/([^/]+)/(scaledobjects|triggerauthentications)(?:/(.+))?"
)


class KubernetesApi(HTTPServer):
    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.objects: dict[tuple[str, str, str], dict] = {}  # by namespace, plural and name
        self.writes: list[str] = []
        self.has_keda = True
        self.races = 0  # so many reads are followed at once by someone else's write

    def write_kubeconfig(self, file: Path, token: str = TOKEN) -> Path:
        cluster = {"server": f"http://127.0.0.1:{self.server_port}"}
        config = {
            "current-context": "it",
            "clusters": [{"name": "it", "cluster": cluster}],
            "users": [{"name": "it", "user": {"token": token}}],
            "contexts": [{"name": "it", "context": {"cluster": "it", "user": "it"}}],
        }
        file.write_text(json.dumps(config))
        return file


class _Handler(BaseHTTPRequestHandler):
    def _handle(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, reply = self._answer(json.loads(body or "null"))
        text = (reply if isinstance(reply, str) else json.dumps(reply)).encode()
        self.send_response(status)
        self.send_header(
            "Content-Type", "text/plain" if isinstance(reply, str) else "application/json"
        )
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    do_GET = do_POST = do_PUT = _handle

    def _answer(self, sent):
        api, url = self.server, urlsplit(self.path)
        route = _ROUTE.fullmatch(url.path)
        if self.headers.get("Authorization") != f"Bearer {TOKEN}":
            return 401, {"message": "Unauthorized"}
        if route is None or not api.has_keda:
            return 404, "404 page not found"
        key = (route[1], route[2], route[3] or sent["metadata"]["name"])
        stored = api.objects.get(key)
        if stored is None and self.command != "POST":
            return 404, {"message": f'{key[1]}.keda.sh "{key[2]}" not found'}
        if self.command == "GET":
            if api.races:
                api.races -= 1
                api.objects[key] = _next_version(stored)
            return 200, stored
        if _version(sent) != _version(stored):
            return 409, {"message": "the object has been modified"}
        api.writes.append(self.command)
        if parse_qs(url.query).get("dryRun") != ["All"]:
            api.objects[key] = _next_version(sent)
        return (200 if stored else 201), sent

    def log_message(self, *_) -> None:
        pass


def _version(found: dict | None) -> int:
    return int(found["metadata"].get("resourceVersion", 0)) if found else 0


def _next_version(found: dict) -> dict:
    return found | {"metadata": found["metadata"] | {"resourceVersion": str(_version(found) + 1)}}
