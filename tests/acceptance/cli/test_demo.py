"""`syspool demo`, from the checkout and from a wheel."""

import contextlib
import json
import signal
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import psutil

from tests.support.command import Shell, is_alive
from tests.support.waiting import wait_until


def watch(process, until):
    """Every process that `process` has started by the time that the condition holds."""
    seen = set()

    def look():
        with contextlib.suppress(psutil.NoSuchProcess):
            seen.update(psutil.Process(process.pid).children(recursive=True))
        return until()

    wait_until(look, "the demo", timeout=150)
    return seen


def test_the_demo_tells_what_happened_and_leaves_nothing(shell):
    demo, output = shell.spawn("demo", TMPDIR=str(shell.home), PGSSLMODE="require")
    children = watch(demo, until=lambda: demo.poll() is not None)

    assert demo.returncode == 0, output.read_text()
    assert "Registered version 2 of system/outbox_publisher" in output.read_text()
    assert "in noetl.event once" in output.read_text()
    assert len(children) >= 5
    assert not any(map(is_alive, children))
    assert not list(shell.home.glob("syspool-demo-*"))


def test_an_interrupted_demo_leaves_nothing(shell):
    demo, output = shell.spawn("demo", TMPDIR=str(shell.home))
    children = watch(demo, until=lambda: "Registered" in output.read_text())
    demo.send_signal(signal.SIGINT)
    demo.wait(timeout=90)

    assert "Traceback" not in output.read_text()
    assert not any(map(is_alive, children))
    assert not list(shell.home.glob("syspool-demo-*"))


def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path, pytestconfig):
    build = [sys.executable, "-m", "hatchling", "build", "--target=wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=pytestconfig.rootpath, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    environment = tmp_path / "a new environment"
    venv.create(environment, symlinks=True)
    python = environment / "bin" / "python"
    install = ["--python", python, "install", "--no-index", "--no-deps", wheel]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    # Borrow the dependencies. This does not borrow the .pth file that points at the checkout.
    (site_packages,) = environment.glob("lib/python*/site-packages")
    (site_packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    where = [python, "-I", "-c", "import syspool_server; print(syspool_server.__file__)"]
    assert Path(subprocess.check_output(where, text=True)).is_relative_to(environment)

    ended = Shell(tmp_path, [str(environment / "bin" / "syspool")]).run("demo", "--json")

    assert ended.returncode == 0, ended.stderr
    answer = json.loads(ended.stdout)
    assert list(answer) == ["status", "written", "projected", "seconds"]
    assert answer["status"] == "COMPLETED"
    assert answer["projected"] == answer["written"] >= 4000
