"""Fixtures for the real servers. Each is started only for the tests that ask for it."""

import os
from collections.abc import Iterator
from pathlib import Path

import pytest

from syspool_server import ServerSettings
from syspool_server.process import running
from syspool_server.schema import migrate
from tests.support.cluster import Cluster
from tests.support.command import Shell, Up
from tests.support.servers import NatsServer, PostgresServer, run_apart


def pytest_sessionfinish(session: pytest.Session) -> None:
    """CI has all that any test needs, so there a skip can only mean lost coverage."""
    terminal = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") == "true" and terminal and terminal.stats.get("skipped"):
        terminal.write_line("\nerror: no test may be skipped when CI=true", red=True)
        session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session")
def postgres(tmp_path_factory: pytest.TempPathFactory) -> Iterator[PostgresServer]:
    """One cluster for each pytest process. A test that stops it must start it again."""
    server = PostgresServer(tmp_path_factory.mktemp("postgres"))
    server.start()
    yield server
    server.stop()


@pytest.fixture
def database_url(postgres: PostgresServer) -> Iterator[str]:
    """An empty database."""
    name = postgres.create_database()
    yield postgres.url(name)
    postgres.drop_database(name)


@pytest.fixture
def nats_server(tmp_path_factory: pytest.TempPathFactory) -> Iterator[NatsServer]:
    """An empty broker with JetStream, which the test may stop, wipe and start again."""
    server = NatsServer(tmp_path_factory.mktemp("nats"))
    server.start()
    yield server
    server.kill()


@pytest.fixture
def nats_url(nats_server: NatsServer) -> str:
    """The URL of `nats_server`, with its credentials."""
    return nats_server.url


@pytest.fixture(scope="session")
def migrated_template(postgres: PostgresServer) -> str:
    name = postgres.create_database()
    run_apart(migrate(postgres.url(name)))
    return name


@pytest.fixture
def migrated_database_url(postgres: PostgresServer, migrated_template: str) -> Iterator[str]:
    """A database with the schema, and no rows."""
    name = postgres.create_database(migrated_template)
    yield postgres.url(name)
    postgres.drop_database(name)


@pytest.fixture(scope="session")
def installed_template(postgres: PostgresServer, tmp_path_factory: pytest.TempPathFactory) -> str:
    """The name of a database on which a server has started once."""
    name = postgres.create_database()
    broker = NatsServer(tmp_path_factory.mktemp("nats"))
    settings = ServerSettings(database_url=postgres.url(name), nats_url=broker.url, port=0)

    async def start_and_stop() -> None:
        async with running(settings):
            pass

    broker.start()
    try:
        run_apart(start_and_stop())
    finally:
        broker.kill()
    return name


@pytest.fixture
def installed_database_url(postgres: PostgresServer, installed_template: str) -> Iterator[str]:
    """A database that holds the shipped playbooks, which spares a server compiling them."""
    name = postgres.create_database(installed_template)
    yield postgres.url(name)
    postgres.drop_database(name)


@pytest.fixture
def cluster(
    tmp_path_factory: pytest.TempPathFactory, installed_database_url: str, nats_server: NatsServer
) -> Iterator[Cluster]:
    """A database and `nats_server`, ready for the test to start servers and workers on."""
    cluster = Cluster(tmp_path_factory.mktemp("cluster"), installed_database_url, nats_server)
    yield cluster
    cluster.close()


@pytest.fixture
def shell(tmp_path: Path) -> Iterator[Shell]:
    """Runs the `syspool` command in `tmp_path`, and stops whatever it left running."""
    shell = Shell(tmp_path)
    yield shell
    shell.close()


@pytest.fixture(scope="module")
def stack(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Up]:
    """A whole `syspool up`, shared by a module's tests. Its home folder is `data.parent`."""
    shell = Shell(tmp_path_factory.mktemp("stack"))
    try:
        yield shell.up(shell.used_data())
    finally:
        shell.close()
