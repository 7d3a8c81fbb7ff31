"""The commands that talk to a server, against a `syspool up` that they find by themselves."""

import json
import socket

import pytest

from tests.support.command import Shell
from tests.support.playbook_text import EXACT_JSON, one_step
from tests.support.waiting import wait_until

INSERT = """
    insert into noetl.outbox (execution_id, event_id, subject, payload)
    values ($1, $1, $2, $3) returning outbox_id
"""


@pytest.fixture
def operator(stack):
    """A shell in the home of the stack's user, with none of its variables set."""
    return Shell(stack.data.parent)


def test_register_then_execute(operator):
    file = operator.write("e.yaml", one_step("shop/e", '{kind: noop, result: "{{ value }}"}'))
    assert operator.run("register", file).stdout == "shop/e version 1\n"
    file.write_text(file.read_text(), encoding="utf-16")
    assert operator.run("register", file).stdout == "shop/e version 1 (unchanged)\n"

    payload = f'{{"value":{EXACT_JSON}}}'
    ended = operator.run("execute", "shop/e", "--payload", payload, "--wait", "--json")
    assert ended.returncode == 0
    assert ended.stdout == f'{{"status": "COMPLETED", "result": {EXACT_JSON}, "error": null}}\n'


def test_execute_without_waiting_gives_the_id(operator, stack):
    execution_id = int(operator.run("execute", "system/projector").stdout)
    with stack.api() as api:
        assert api.get(f"/api/executions/{execution_id}").json()["path"] == "system/projector"


def test_a_refused_file_holds_back_no_other(operator):
    operator.write("bad.yaml", one_step("shop/bad", "{kind: nope}"))
    operator.write("fails.yaml", one_step("shop/fails", "{kind: python, code: result = 1 // 0}"))
    ended = operator.run("register", "bad.yaml", "fails.yaml")
    assert (ended.returncode, ended.stdout) == (1, "shop/fails version 1\n")
    assert "\nbad.yaml:7:" in ended.stderr

    for path, complaint in [("shop/fails", "ZeroDivisionError"), ("shop/bad", "404")]:
        ended = operator.run("execute", path, "--wait", "--json")
        answer = json.loads(ended.stdout)
        assert (ended.returncode, answer["status"]) == (1, "FAILED")
        assert complaint in answer["error"]


def test_a_wrong_token_is_refused(operator):
    ended = operator.run("outbox", "parked", SYSPOOL_TOKEN="wrong")
    assert (ended.returncode, ended.stdout) == (1, "")
    assert "403" in ended.stderr


def test_the_token_never_goes_to_a_proxy(operator):
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        url = f"http://127.0.0.1:{proxy.getsockname()[1]}"
        assert operator.run("outbox", "parked", HTTP_PROXY=url, ALL_PROXY=url).returncode == 0
        proxy.setblocking(False)
        with pytest.raises(BlockingIOError):
            proxy.accept()


def test_a_parked_row_is_listed_and_retried(operator, stack):
    row = stack.fetchval(INSERT, 2**62 + 1, "not a subject", '{"event_id": 1}')
    status = "select status from noetl.outbox where outbox_id = $1"
    wait_until(lambda: stack.fetchval(status, row) == "PARKED")

    assert "not a subject" in operator.run("outbox", "parked").stdout
    (parked,) = json.loads(operator.run("outbox", "parked", "--json").stdout)
    assert (parked["outbox_id"], parked["execution_id"]) == (row, 2**62 + 1)

    stack.execute("update noetl.outbox set subject = 'noetl.events.a' where outbox_id = $1", row)
    assert operator.run("outbox", "retry", row).returncode == 0
    wait_until(lambda: stack.fetchval(status, row) == "PUBLISHED")
    assert operator.run("outbox", "retry", row).returncode == 1


def test_a_message_that_was_set_aside_is_listed(operator, stack):
    stack.execute(INSERT, 2, "noetl.events.odd", '{"event_id": "two"}')
    wait_until(lambda: stack.fetchval("select count(*) from noetl.event_set_aside"))
    _, line = operator.run("events", "set-aside").stdout.splitlines()
    assert "noetl.events.odd" in line
    assert "event_id" in line


def test_without_a_server_the_way_to_one_is_named(shell):
    ended = shell.run("execute", "shop/e")
    assert ended.returncode == 1
    assert "syspool up" in ended.stderr

    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        ended = shell.run("execute", "shop/e", NOETL_SERVER_URL=url, SYSPOOL_TOKEN="t")
    assert ended.returncode == 1
    assert f"cannot reach the server at {url}" in ended.stderr


def test_a_server_without_a_database_says_so(shell):
    ended = shell.run("server", "--port", 0)
    assert ended.returncode == 1
    assert "SYSPOOL_DATABASE_URL" in ended.stderr
