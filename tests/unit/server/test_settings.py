import pytest

from syspool_protocol.errors import SyspoolError
from syspool_server import ServerSettings


def test_variables_are_read_trimmed_and_overridden(monkeypatch):
    monkeypatch.setenv("SYSPOOL_DATABASE_URL", "postgresql://a:secret@127.0.0.1/b")
    monkeypatch.setenv("NOETL_INTERNAL_API_TOKEN", " secret\n")
    monkeypatch.setenv("SYSPOOL_OUTBOX_LEASE_SECONDS", "1.5")
    monkeypatch.setenv("SYSPOOL_PROJECTOR_SHARDS", " ")
    settings = ServerSettings.from_env(port=0, host=None)
    assert (settings.token, settings.outbox_lease_seconds) == ("secret", 1.5)
    assert (settings.host, settings.port, settings.projector_shards) == ("127.0.0.1", 0, 1)
    assert "secret" not in repr(settings)


@pytest.mark.parametrize("lease", ["0", "soon", "nan", "inf"])
def test_every_bad_variable_is_named(monkeypatch, lease):
    monkeypatch.delenv("SYSPOOL_DATABASE_URL", raising=False)
    monkeypatch.setenv("SYSPOOL_OUTBOX_LEASE_SECONDS", lease)
    message = "SYSPOOL_DATABASE_URL is not set; SYSPOOL_OUTBOX_LEASE_SECONDS: "
    with pytest.raises(SyspoolError, match=message):
        ServerSettings.from_env()
