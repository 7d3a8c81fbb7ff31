"""Postgres starts for an ordinary user and for root, however confined, under a private folder."""

import ctypes
import os
import subprocess
import sys

import pytest

from syspool._launch import NOBODY

PR_CAPBSET_DROP = 24
EVERY_CAPABILITY = range(64)
# CHOWN, DAC_OVERRIDE, FOWNER, FSETID, KILL, SETGID, SETUID, SETPCAP, NET_BIND_SERVICE, NET_RAW,
# SYS_CHROOT, MKNOD, AUDIT_WRITE and SETFCAP.
DEFAULT_CONTAINER = (0, 1, 3, 4, 5, 6, 7, 8, 10, 13, 18, 27, 29, 31)

# The capabilities that the user is left with, and who Postgres should then really be.
CASES = {"ordinary user": (None, os.geteuid())}
if os.geteuid() == 0:
    CASES = {
        "root": (EVERY_CAPABILITY, NOBODY),
        "root in a default container": (DEFAULT_CONTAINER, NOBODY),
        "root with no capability": ((), 0),
    }

START_AND_STOP = """
import pathlib, sys, psutil
from syspool._ports import free_port
from syspool._postgres import Postgres

folder = pathlib.Path(sys.argv[1])
postgres = Postgres(folder / "pg", run_folder=folder, port=free_port(), password="p", durable=False)
postgres.start()
print(psutil.Process(postgres.pid).uids().real)
postgres.stop()
"""


def start_and_stop(folder, capabilities):
    def confine():
        for capability in set(EVERY_CAPABILITY) - set(capabilities):
            ctypes.CDLL(None).prctl(PR_CAPBSET_DROP, ctypes.c_ulong(capability))

    return subprocess.run(
        [sys.executable, "-c", START_AND_STOP, folder],
        preexec_fn=None if capabilities is None else confine,
        capture_output=True,
        text=True,
    )


@pytest.mark.parametrize("case", CASES)
def test_postgres_starts_under_a_private_folder(tmp_path, case):
    capabilities, user = CASES[case]
    private = tmp_path / "it's private"
    private.mkdir(mode=0o700)
    folder = private.joinpath(*["a long name, with $paces and ünïcode " * 4] * 4)

    ended = start_and_stop(folder, capabilities)

    assert private.stat().st_mode & 0o777 == 0o700
    assert private.stat().st_uid == os.geteuid()
    if capabilities == () and subprocess.run(["unshare", "--user", "true"]).returncode != 0:
        assert "use an ordinary user" in ended.stderr  # this machine has no way left
    else:
        assert ended.stdout == f"{user}\n", ended.stderr


def test_a_path_too_long_for_postgres_is_refused_plainly(tmp_path):
    ended = start_and_stop(tmp_path.joinpath(*["x" * 200] * 5), None)
    assert "needs a data folder path under 900 bytes" in ended.stderr
