"""`syspool up`: how it starts, what it guards, and how it ends and comes back."""

import json
import os
import re
import signal
import socket
import subprocess
from urllib.parse import urlsplit

import psutil
import pytest

from tests.support.command import is_alive
from tests.support.waiting import wait_until


def write_event(up, event_id):
    payload = json.dumps({"execution_id": 1, "event_id": event_id})
    up.execute(
        "insert into noetl.outbox (execution_id, event_id, subject, payload)"
        " values (1, $1, 'noetl.events.test', $2)",
        event_id,
        payload,
    )


def wait_for_event(up, event_id):
    query = "select true from noetl.event where (execution_id, event_id) = (1, $1)"
    wait_until(lambda: up.fetchval(query, event_id), f"event {event_id} in noetl.event")


def test_a_row_reaches_the_event_log(stack):
    write_event(stack, 1)
    wait_for_event(stack, 1)
    assert stack.fetchval("show fsync") == "on"


def test_the_env_file_is_private_and_a_shell_can_source_it(stack):
    assert (stack.data / "env").stat().st_mode & 0o777 == 0o600
    script = ["sh", "-c", "set -a; . ./env; env"]
    exported = subprocess.check_output(script, cwd=stack.data, env={}, text=True).splitlines()
    assert {f"{name}={value}" for name, value in stack.env.items()} <= set(exported)
    assert set(stack.env) == {
        "NOETL_SERVER_URL",
        "NATS_URL",
        "NOETL_INTERNAL_API_TOKEN",
        "NOETL_KEYCHAIN_ENV_VARS",
        "SYSPOOL_DATABASE_URL",
    }


def test_secrets_stay_out_of_arguments_and_logs(stack):
    passwords = [
        urlsplit(stack.env[name]).password for name in ("NATS_URL", "SYSPOOL_DATABASE_URL")
    ]
    texts = [" ".join(child.cmdline()) for child in psutil.Process(stack.process.pid).children()]
    texts += [log.read_text() for log in (stack.output, *stack.data.glob("run/*.log"))]
    for secret in (*passwords, stack.env["NOETL_INTERNAL_API_TOKEN"]):
        assert not any(secret in text for text in texts)


def test_everything_listens_on_loopback_alone(stack):
    children = psutil.Process(stack.process.pid).children()
    sockets = [socket for child in children for socket in child.net_connections()]
    listening = [socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN]
    assert listening == ["127.0.0.1"] * 5


def test_a_second_up_leaves_the_first_alone(stack, shell):
    ended = shell.run("up", "--data", stack.data, "--port", 0)
    assert ended.returncode == 1
    assert "already using" in ended.stderr
    assert (stack.data / "env").exists()
    write_event(stack, 2)
    wait_for_event(stack, 2)


def test_a_taken_port_is_named(shell):
    stale = shell.write("data/env", "NOETL_SERVER_URL=stale\n")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        ended = shell.run("up", "--data", "data", "--port", port)
    assert ended.returncode == 1
    assert f"cannot listen on port {port}" in ended.stderr
    assert not stale.exists()


def test_a_part_that_cannot_start_stops_the_rest(shell):
    ended = shell.run("up", "--port", 0, SYSPOOL_OUTBOX_LEASE_SECONDS="soon")
    assert ended.returncode == 1
    assert "SYSPOOL_OUTBOX_LEASE_SECONDS" in ended.stderr
    assert not list(shell.home.glob(".syspool/run/*.pid"))


def test_a_stop_while_starting_leaves_nothing_half_made(shell):
    process, output = shell.spawn("up", "--port", 0)
    wait_until((shell.home / ".syspool/run/initdb.log").exists)
    process.terminate()
    assert process.wait(timeout=90) == 0, output.read_text()
    assert shell.up(shell.home / ".syspool", "--workers", 0).fetchval("select 1") == 1


def test_another_deployments_variables_lead_nothing_astray(shell):
    with socket.create_server(("127.0.0.1", 0)) as decoy:
        address = f"127.0.0.1:{decoy.getsockname()[1]}"
        up = shell.up(
            shell.home / "my data",
            NATS_URL=f"nats://{address}",
            NATS_USER="other",
            NATS_PASSWORD="other",
            NATS_CONSUMER="other",
            NOETL_SERVER_URL=f"http://{address}",
            SYSPOOL_DATABASE_URL=f"postgresql://{address}/other",
            HTTP_PROXY=f"http://{address}",
            all_proxy=f"http://{address}",
            WORKER_METRICS_BIND=address,
            PGSSLMODE="require",
            PGDATA="/nonexistent",
            LC_ALL="xx_XX.ISO-8859-1",
            NOETL_KEYCHAIN_ENV_VARS="SHOP_TOKEN,SYSPOOL_DATABASE_URL",
            SHOP_TOKEN="shop",
        )
        write_event(up, 1)
        wait_for_event(up, 1)
        decoy.setblocking(False)
        with pytest.raises(BlockingIOError):
            decoy.accept()

    assert up.fetchval("show server_encoding") == "UTF8"
    for name in ("worker-system-1", "worker-shared-1"):
        env = up.child(name).environ()
        assert env["NOETL_KEYCHAIN_ENV_VARS"] == "NOETL_INTERNAL_API_TOKEN,SHOP_TOKEN"
        assert env["SHOP_TOKEN"] == "shop"
        assert not any("postgresql://" in value for value in env.values())
        assert not any("asyncpg" in library.path for library in up.child(name).memory_maps())


def test_children_that_die_are_restarted(shell):
    up = shell.up(shell.used_data())
    for name in ("worker-system-1", "server", "nats", "postgres"):
        up.child(name).kill()
    wait_until(lambda: "restarting postgres" in up.output.read_text())
    log = up.data / "run" / "postgres.log"
    wait_until(lambda: log.read_text().count("ready to accept connections") == 2)
    write_event(up, 1)
    wait_for_event(up, 1)
    assert "server was killed by signal 9" in up.output.read_text()


def test_it_ends_whole_and_comes_back_however_it_is_stopped(shell):
    endings = [
        (os.kill, signal.SIGTERM),
        (os.kill, signal.SIGKILL),
        (os.killpg, signal.SIGKILL),
        (os.killpg, signal.SIGINT),  # Ctrl-C
    ]
    tokens = set()
    for number, (send, ending) in enumerate(endings, 1):
        last = number == len(endings)
        up = shell.up(shell.home / "data", "--workers", 2 if last else 0)
        tokens.add(up.env["NOETL_INTERNAL_API_TOKEN"])
        write_event(up, number)
        if last:
            for event_id in range(1, number + 1):
                wait_for_event(up, event_id)
        processes = up.descendants()

        send(up.process.pid, ending)
        status = up.process.wait(timeout=90)

        if ending == signal.SIGKILL:
            wait_until(lambda: not any(map(is_alive, processes)), "no orphans")  # noqa: B023
        else:
            assert status == 0
            assert not any(map(is_alive, processes))
            assert not (up.data / "env").exists()
    assert len(tokens) == 1

    # Nothing that stopped in order saw its database or its broker go first.
    for log in up.data.glob("run/worker-*.log"):
        assert not re.search('"level": "(warning|error)"', log.read_text()), log.read_text()
