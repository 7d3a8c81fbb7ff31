"""The Dockerfile and the Compose file, as far as that is quick. `make deploy-check` runs them."""

import subprocess
import sys
from pathlib import Path

from tests.support import compose
from tests.support.chart import DEPLOY, SERVER, Release


def test_hadolint_finds_no_fault():
    hadolint = Path(sys.executable).with_name("hadolint")
    ended = subprocess.run([hadolint, DEPLOY / "Dockerfile"], capture_output=True, text=True)
    assert (ended.returncode, ended.stdout) == (0, "")


def test_the_chart_runs_as_the_images_user():
    user = Release().pod(SERVER)["securityContext"]
    assert f"USER {user['runAsUser']}:{user['runAsGroup']}\n" in (DEPLOY / "Dockerfile").read_text()


def test_only_the_server_has_a_way_to_postgres():
    found = compose.services(
        NOETL_INTERNAL_API_TOKEN="a", NATS_PASSWORD="b", POSTGRES_PASSWORD="hush"
    )
    for telling in ("hush", "database"):
        assert [name for name in found if telling in str(found[name])] == ["postgres", "server"]
