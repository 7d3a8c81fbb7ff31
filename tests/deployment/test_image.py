"""The Dockerfile's install steps in a clean folder, and Compose's services on what they install."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from syspool._child import Child
from syspool._ports import free_port
from tests.support import compose
from tests.support.chart import DEPLOY
from tests.support.command import Shell
from tests.support.waiting import wait_until

pytestmark = pytest.mark.timeout(900)

ROOT = DEPLOY.parent


@pytest.fixture(scope="module")
def venv(tmp_path_factory) -> Path:
    """Built by the first stage's own COPY and RUN lines, with the Python that runs the tests."""
    folder = tmp_path_factory.mktemp("image")
    source, programs, venv = folder / "src", folder / "bin", folder / "venv"
    source.mkdir()
    programs.mkdir()
    (programs / "python").symlink_to(Path(sys.executable).resolve())
    env = os.environ | {"VENV": str(venv), "PATH": f"{programs}:{os.defpath}"}
    stage = (DEPLOY / "Dockerfile").read_text().replace("\\\n", "").split("\nFROM ")[1]
    for line in stage.splitlines():
        match line.split():
            case ["COPY", *names, target]:
                (source / target).mkdir(exist_ok=True)
                for path in (ROOT / name for name in names):
                    if path.is_dir():
                        shutil.copytree(path, source / target, dirs_exist_ok=True)
                    else:
                        shutil.copy(path, source / target)
            case ["RUN", *_]:
                subprocess.run(["sh", "-c", line[4:]], cwd=source, env=env, check=True)
    shutil.rmtree(source)  # the second stage does not have it
    return venv


def test_the_embedded_servers_are_left_out_and_up_says_so(venv, tmp_path):
    installed = subprocess.check_output([venv / "bin/pip", "list", "--format=freeze"], text=True)
    assert "wasmtime==" in installed
    assert not any(name in installed for name in ("nats-server", "pgserver", "pytest"))
    shell = Shell(tmp_path, [str(venv / "bin/syspool")])
    ended = shell.run("up", "--port", 0)
    assert (ended.returncode, "is not installed" in ended.stderr) == (1, True)
    assert "ScaledObject" in shell.run("keda", "render").stdout


def test_the_compose_services_run_a_playbook(venv, tmp_path, postgres, database_url, nats_server):
    """Host names and ports become those on loopback, and nothing else changes."""
    port, token = free_port(), "a-token"
    moved = {
        "server:8082": f"127.0.0.1:{port}",
        "8082": str(port),
        "0.0.0.0": "127.0.0.1",
        "nats:4222": f"127.0.0.1:{nats_server.port}",
        "postgres:5432/syspool": database_url.partition("@")[2],
    }
    services = compose.services(
        NOETL_INTERNAL_API_TOKEN=token,
        NATS_PASSWORD=nats_server.config["authorization"]["password"],
        POSTGRES_PASSWORD=postgres.url().partition("@")[0].rpartition(":")[2],
    )
    children = []

    def start(name, **places):
        def here(text):
            for old, new in (moved | places).items():
                if old in text:
                    return text.replace(old, new)
            return text

        service = services[name]
        env = {variable: here(value) for variable, value in service["environment"].items()}
        env["WORKER_METRICS_BIND"] = here("127.0.0.1:9090")
        command = [venv / "bin/syspool", *map(here, service["command"])]
        children.append(Child(name, command, env=env, cwd=tmp_path, run_folder=tmp_path))
        children[-1].spawn()
        _, program, *arguments = service["healthcheck"]["test"]
        check = [venv / "bin" / program, *map(here, arguments)]
        wait_until(lambda: '"listening"' in children[-1].log(), f"{name} to listen")
        wait_until(lambda: not subprocess.run(check, env={}).returncode, f"{name} to be healthy")

    try:
        start("server")
        for name in ("system-worker", "shared-worker"):
            start(name, **{"9090": str(free_port())})
        shell = Shell(tmp_path, [str(venv / "bin/syspool")])
        shell.env |= {"NOETL_SERVER_URL": f"http://127.0.0.1:{port}", "SYSPOOL_TOKEN": token}
        assert shell.run("register", ROOT / "examples/hello.yaml").returncode == 0
        for path in ("examples/hello", "system/outbox_publisher"):
            assert '"COMPLETED"' in shell.run("execute", path, "--wait", "--json").stdout
    finally:
        for child in reversed(children):
            child.kill()
            print(f"--- {child.name}\n{child.log()[-4000:]}")
