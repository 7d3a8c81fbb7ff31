"""The chart's server on a Postgres that has TLS itself, and asks for a client certificate."""

import os
import shutil

import pytest

from syspool._postgres import installed_programs
from tests.support.certificates import Authority
from tests.support.chart import SERVER
from tests.support.installation import Installation, tls_secret
from tests.support.servers import PostgresServer


@pytest.mark.skipif(
    installed_programs(os.environ["PATH"]) is None,
    reason="needs Postgres 18 on PATH, since the wheel's is built without TLS",
)
def test_the_server_logs_in_with_a_certificate(tmp_path):
    authority, postgres = Authority(tmp_path), PostgresServer(tmp_path / "postgres")
    postgres.start()
    postgres.stop()
    data, (cert, key) = tmp_path / "postgres" / "data", authority.issue("postgres")
    for name, file in {"server.crt": cert, "server.key": key, "ca.crt": authority.file}.items():
        shutil.copy(file, data / name)
        shutil.chown(data / name, data.stat().st_uid)
        (data / name).chmod(0o600)
    (data / "postgresql.auto.conf").write_text("ssl = on\nssl_ca_file = 'ca.crt'\n")
    (data / "pg_hba.conf").write_text("hostssl all all 127.0.0.1/32 cert\n")

    url = f"postgresql://syspool@127.0.0.1:{postgres.port}/postgres"
    values = {"caSecret": "authority", "certSecret": "login"}
    with Installation(tmp_path, authority, url, postgres=values).running() as installed:
        postgres.start()
        try:
            installed.secrets["login"] = tls_secret(authority.issue("someone-else"))
            refused = installed.spawn(SERVER)
            assert refused.wait() == 1
            assert "certificate authentication failed" in refused.log()

            installed.secrets["login"] = tls_secret(authority.issue("syspool"))
            installed.spawn(SERVER).wait_ready()
            assert installed.keda.active() == {}
        finally:
            postgres.stop()
