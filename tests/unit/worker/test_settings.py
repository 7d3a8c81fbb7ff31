import os
import subprocess
import sys

import pytest

from syspool_worker import BadSetting, WorkerSettings


@pytest.fixture
def settings(monkeypatch):
    def read(*, pool=None, residents=None, **variables):
        monkeypatch.setattr(os, "environ", {"NOETL_INTERNAL_API_TOKEN": "hush\n", **variables})
        return WorkerSettings.from_env(pool=pool, residents=residents)

    return read


def test_the_default_is_the_system_pool_with_its_residents(settings):
    found = settings()
    assert found.consumer == "noetl_worker_pool_system"
    assert found.filter_subject == "noetl.commands.system.>"
    assert found.residents == ("system/outbox_publisher", "system/projector")
    assert found.token == "hush"
    assert "hush" not in repr(found)


@pytest.mark.parametrize(
    "choice",
    [
        {"pool": "shared"},
        {"NATS_CONSUMER": "noetl_worker_pool_shared"},
        {"NATS_FILTER_SUBJECT": "noetl.commands.shared.>"},
    ],
)
def test_any_one_name_of_a_pool_implies_the_others(settings, choice):
    found = settings(**choice)
    assert found.consumer == "noetl_worker_pool_shared"
    assert found.filter_subject == "noetl.commands.shared.>"
    assert found.residents == ()


def test_resident_flags_replace_the_default(settings):
    assert settings(residents=["none"]).residents == ()
    assert settings(residents=["acme/feed", "acme/feed"]).residents == ("acme/feed",)


@pytest.mark.parametrize(
    ("given", "ports"),
    [({}, (9090, 0)), ({"PORT": "81"}, (81,)), ({"WORKER_METRICS_BIND": ":9090"}, (9090,))],
)
def test_only_the_default_port_has_a_fallback(settings, given, ports):
    assert settings(**given).health_ports == ports


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ({"NOETL_INTERNAL_API_TOKEN": " "}, "NOETL_INTERNAL_API_TOKEN is not set"),
        ({"WORKER_MAX_CONCURRENT": "0"}, "WORKER_MAX_CONCURRENT"),
        ({"WORKER_METRICS_BIND": "9090"}, "WORKER_METRICS_BIND"),
        ({"NATS_CONSUMER": "a.b"}, "NATS_CONSUMER"),
        ({"NOETL_SERVER_URL": "server:8082"}, "NOETL_SERVER_URL"),
        ({"SYSPOOL_ALLOW_HTTP": "shop.example"}, "shop.example"),
        ({"pool": "a b"}, "--pool"),
        ({"residents": ["none", "system/projector"]}, "--resident none"),
    ],
)
def test_a_bad_setting_is_named(settings, given, named):
    with pytest.raises(BadSetting, match=named):
        settings(**given)


@pytest.mark.parametrize(
    ("name", "absent"),
    [
        ("Host", {"httpx", "nats", "prometheus_client", "uvloop"}),
        ("run_worker", {"asyncpg", "jinja2", "yaml", "syspool_compiler", "syspool_server"}),
    ],
)
def test_imports_stay_narrow(name, absent):
    program = f"from syspool_worker import {name}; import sys; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "wasmtime" in loaded
    assert not loaded & absent
