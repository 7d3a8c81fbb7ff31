"""`check`, `compile` and `run`, which need no server."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib.metadata import version

import nats
import pytest

from syspool_protocol.manifest import read_manifest
from tests.support.playbook_text import EXACT_JSON, one_step

ECHO = one_step("shop/echo", '{kind: noop, result: "{{ workload.value }}"}')
BROKEN = one_step("shop/broken", "{kind: noop}") + "    next: {arcs: [{step: nowhere}]}\n"


def calling(path):
    return one_step("shop/parent", f"{{kind: playbook, path: '{path}', input: {{value: 7}}}}")


def test_version(shell):
    assert shell.run("--version").stdout == f"syspool {version('syspool')}\n"


def test_help_loads_none_of_the_heavy_libraries(shell):
    ended = shell.run("--help", PYTHONPROFILEIMPORTTIME="1")
    imported = {line.split("|")[-1].strip() for line in ended.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"asyncpg", "fastapi", "httpx", "jinja2", "nats", "pydantic", "wasmtime"}


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["launch"], "No such command"),
        (["check"], "FILE"),
        (["up", "--port", "70000"], "--port"),
        (["run", "a.yaml", "--payload", "{oops"], "--payload"),
        (["run", "a.yaml", "--payload", '{"a": NaN}'], "--payload"),
        (["execute", "a", "--payload", "[1]"], "must be a JSON object"),
        (["run", "a.yaml", "--allow-http", "shop"], "not an HTTP origin"),
    ],
)
def test_wrong_usage_exits_with_2(shell, arguments, complaint):
    ended = shell.run(*arguments)
    assert (ended.returncode, ended.stdout) == (2, "")
    assert complaint in ended.stderr


def test_check_reports_on_every_file(shell):
    shell.write("broken.yaml", BROKEN)
    shell.write("echo.yaml", ECHO)
    ended = shell.run("check", "broken.yaml", "absent.yaml", ".", "/dev/zero", "echo.yaml")
    assert (ended.returncode, ended.stdout) == (1, "echo.yaml: ok\n")
    assert ended.stderr.startswith("broken.yaml:8:")
    assert "{step: nowhere}" in ended.stderr
    assert "cannot read absent.yaml: No such file" in ended.stderr
    assert "cannot read .: Is a directory" in ended.stderr
    assert "cannot read /dev/zero: it is larger than" in ended.stderr


def test_compile_writes_a_module(shell):
    ended = shell.run("compile", shell.write("echo.yaml", ECHO), "-o", "echo.wasm")
    assert ended.returncode == 0
    assert read_manifest((shell.home / "echo.wasm").read_bytes()).path == "shop/echo"


@pytest.mark.parametrize(
    ("text", "output"), [(BROKEN, "out.wasm"), (ECHO, "in.yaml"), (ECHO, "absent/out.wasm")]
)
def test_a_compile_that_fails_changes_no_file(shell, text, output):
    source = shell.write("in.yaml", text)
    assert shell.run("compile", source, "-o", output).returncode == 1
    assert source.read_text() == text
    assert not list(shell.home.rglob("*.wasm"))


def test_run_keeps_the_text_of_numbers_in_any_locale(shell):
    payload = f'{{"value":{EXACT_JSON}}}'
    file = shell.write("echo.yaml", ECHO)
    ended = shell.run("run", file, "--payload", payload, "--json", PYTHONIOENCODING="ascii")
    assert ended.returncode == 0
    assert ended.stdout == f'{{"status": "COMPLETED", "result": {EXACT_JSON}, "error": null}}\n'


def test_run_keeps_prints_off_standard_output(shell):
    code = json.dumps("print('hello', '\\x1b[2J')\nresult = [1]")
    ended = shell.run(
        "run", shell.write("p.yaml", one_step("p", f"{{kind: python, code: {code}}}"))
    )
    assert (ended.returncode, ended.stdout) == (0, "[1]\n")
    assert ended.stderr == "[start] hello \\x1b[2J\n"


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (one_step("p", "{kind: python, code: \"raise ValueError('no')\"}"), "ValueError"),
        (BROKEN, "nowhere"),
    ],
)
def test_a_failed_run_still_answers_in_json(shell, text, complaint):
    ended = shell.run("run", shell.write("p.yaml", text), "--json")
    answer = json.loads(ended.stdout)
    assert (ended.returncode, answer["status"], answer["result"]) == (1, "FAILED", None)
    assert complaint in answer["error"]
    assert complaint in ended.stderr


@pytest.mark.parametrize("path", ["shop/echo", "parts/child.yml"])
def test_run_finds_a_sub_playbook_nearby(shell, path):
    shell.write("books/parts/child.yml", ECHO)
    ended = shell.run("run", shell.write("books/parent.yaml", calling(path)))
    assert ended.stdout == "7\n", ended.stderr


def test_run_reaches_only_the_origins_that_it_is_allowed(shell):
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b'{"left": 3}')

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        origin = f"http://127.0.0.1:{server.server_port}"
        file = shell.write("get.yaml", one_step("get", f"{{kind: http, url: '{origin}/stock'}}"))
        denied = shell.run("run", file)
        allowed = shell.run("run", file, "--allow-http", origin)
        server.shutdown()

    assert denied.returncode == 1
    assert f"--allow-http {origin}" in denied.stderr
    assert json.loads(allowed.stdout)["data"] == {"left": 3}
    assert requests == ["/stock"]


async def test_run_uses_the_broker_that_the_environment_names(shell, nats_url):
    tool = "{kind: nats, operation: js_publish, subject: tenant.shop.orders, data: bolt}"
    file = shell.write("send.yaml", one_step("shop/send", tool))
    async with await nats.connect(nats_url) as client:
        await client.jetstream().add_stream(name="orders", subjects=["tenant.shop.>"])
        assert shell.run("run", file, NATS_URL=nats_url).returncode == 0
        assert (await client.jetstream().get_msg("orders", 1)).data == b"bolt"
