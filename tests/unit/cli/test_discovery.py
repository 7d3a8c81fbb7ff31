"""Which server the command talks to, and with which token."""

import pytest

from syspool._discovery import Endpoint, LocalStack, announced, find_server
from syspool._errors import InputError, Unreachable

LOCAL = LocalStack(url="http://127.0.0.1:1", token="local")


@pytest.fixture(autouse=True)
def registry(tmp_path, monkeypatch):
    for name in ("NOETL_SERVER_URL", "NOETL_INTERNAL_API_TOKEN", "SYSPOOL_TOKEN"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    return tmp_path / "syspool" / "running"


def test_a_stack_is_found_only_while_it_runs():
    with announced(LOCAL):
        assert find_server() == Endpoint(LOCAL.url, "local")
    with pytest.raises(Unreachable, match="syspool up"):
        find_server()


def test_what_a_killed_stack_left_is_not_believed(registry):
    registry.mkdir(parents=True)
    (registry / "dead.json").write_text(LOCAL.model_dump_json())
    with pytest.raises(Unreachable):
        find_server()
    assert not any(registry.iterdir())


def test_the_environment_comes_first(monkeypatch):
    monkeypatch.setenv("NOETL_SERVER_URL", "http://127.0.0.1:2/")
    monkeypatch.setenv("NOETL_INTERNAL_API_TOKEN", "operator\n")
    with announced(LOCAL):
        assert find_server() == Endpoint("http://127.0.0.1:2", "operator")
        monkeypatch.setenv("SYSPOOL_TOKEN", "mine")
        assert find_server().token == "mine"


def test_a_local_token_goes_to_no_other_server(monkeypatch):
    with announced(LOCAL):
        monkeypatch.setenv("NOETL_SERVER_URL", LOCAL.url)
        assert find_server().token == "local"
        monkeypatch.setenv("NOETL_SERVER_URL", "http://127.0.0.1:2")
        with pytest.raises(InputError, match="no token"):
            find_server()


def test_a_home_that_cannot_be_written_is_only_a_warning(tmp_path, capsys):
    (tmp_path / "syspool").touch()
    with announced(LOCAL):
        assert "will not find this stack" in capsys.readouterr().err
