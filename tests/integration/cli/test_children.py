"""A stack ends what an earlier one left running, and nothing else."""

import subprocess
import sys

import psutil
import pytest

from syspool._child import Child, end_leftovers
from syspool._errors import StackError


def python(tmp_path, code):
    return Child("child", [sys.executable, "-c", code], env={}, cwd=tmp_path, run_folder=tmp_path)


def test_a_leftover_is_ended(tmp_path):
    child = python(tmp_path, "import signal; signal.pause()")
    child.start()
    end_leftovers(tmp_path)
    assert not child.running


def test_a_stranger_with_a_leftovers_id_is_spared(tmp_path):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as stranger:
        born = psutil.Process(stranger.pid).create_time()
        (tmp_path / "child.pid").write_text(f"{stranger.pid} {born - 60} 9")
        (tmp_path / "torn.pid").write_text(f"{stranger.pid}")
        end_leftovers(tmp_path)
        assert stranger.poll() is None
    assert not list(tmp_path.glob("*.pid"))


def test_a_child_that_cannot_start_is_quoted(tmp_path):
    child = python(tmp_path, "raise SystemExit('no room')")
    child.is_ready = lambda: False
    with pytest.raises(StackError, match=r"(?s)child exited with status 1.*child\.log.*no room"):
        child.start()
