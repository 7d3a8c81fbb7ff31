"""One real NoETL server for the whole run. `make interop` installs it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pytest

from syspool._service import Service
from tests.interop import fence
from tests.interop.noetl import ENVIRONMENT, Noetl
from tests.support.cluster import Cluster
from tests.support.command import Shell
from tests.support.recording_site import RecordingSite
from tests.support.servers import NatsServer, PostgresServer


@pytest.fixture(scope="session")
def noetl(postgres: PostgresServer, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Noetl]:
    if not ENVIRONMENT.exists():
        pytest.exit("NoETL is not installed: run `make interop`", returncode=1)
    folder = tmp_path_factory.mktemp("noetl")
    broker = NatsServer(tmp_path_factory.mktemp("nats"))
    broker.start()
    cluster = Cluster(folder, postgres.url(postgres.create_database()), broker)
    noetl = Noetl(cluster, folder)
    yield noetl
    cluster.close()
    noetl.server.kill()
    broker.kill()
    lines = noetl.server.log_file.read_text().splitlines()
    assert not [line for line in lines if line.startswith(fence.REFUSAL)]


@pytest.fixture(scope="session")
def site() -> Iterator[RecordingSite]:
    with RecordingSite() as site:
        yield site


@pytest.fixture(scope="module")
def worker(noetl: Noetl, site: RecordingSite) -> Iterator[Service]:
    """It has the variables of NoETL's own manifest, and leave to call the site."""
    worker = noetl.cluster.start_worker(
        WORKER_POOL_NAME="worker-system-pool",
        WORKER_ID="noetl-worker-system-pool-0",
        NATS_STREAM="NOETL_COMMANDS",
        NATS_CONSUMER="noetl_worker_pool_system",
        NATS_FILTER_SUBJECT="noetl.commands.system.>",
        WORKER_MAX_CONCURRENT="2",
        WORKER_HEARTBEAT_INTERVAL="1",
        WORKER_NATS_LAG_POLL_INTERVAL="5",
        SYSPOOL_ALLOW_HTTP=site.url,
    )
    yield worker
    worker.stop()


@pytest.fixture
def syspool(noetl: Noetl, shell: Shell) -> Callable[..., Any]:
    """Runs the `syspool` command against NoETL."""
    return partial(shell.run, **noetl.cluster.env)
