"""`syspool register` on a folder, once or on every save."""

import pytest

from tests.support.command import Shell
from tests.support.playbook_text import one_step
from tests.support.waiting import wait_until


@pytest.fixture
def operator(stack):
    shell = Shell(stack.data.parent)
    yield shell
    shell.close()


def giving(path, result):
    return one_step(path, f"{{kind: noop, result: {result}}}")


def test_a_folder_gives_its_playbooks_and_nothing_else(operator):
    operator.write("mixed/one.yaml", giving("mixed/one", 1))
    operator.write("mixed/deep/two.YML", giving("mixed/two", 2))
    operator.write("mixed/policy.yml", "version: 1")
    operator.write("mixed/.one.yaml.swp.yaml", giving("mixed/scratch", 3))
    operator.write("mixed/env/pyvenv.cfg", "")
    operator.write("mixed/env/lib/other.yaml", giving("mixed/foreign", 4))
    ended = operator.run("register", "mixed")
    assert (ended.returncode, ended.stdout) == (0, "mixed/one version 1\nmixed/two version 1\n")


def test_a_folder_with_no_playbook_is_an_error(operator):
    operator.write("bare/policy.yml", "version: 1")
    ended = operator.run("register", "bare")
    assert ended.returncode == 1
    assert "found no playbook in bare" in ended.stderr


def test_a_watch_registers_each_save_and_outlasts_a_bad_one(operator):
    def shows(text):
        wait_until(lambda: text in output.read_text(), text)

    file = operator.write("watched/job.yaml", giving("watched/job", 1))
    watch, output = operator.spawn("register", "--watch", "watched")
    shows("watched/job version 1")

    file.write_text(one_step("watched/job", "{kind: nope}"))
    shows("job.yaml:7:")
    # As many editors save: a new file takes the place of the old.
    operator.write("watched/.job.tmp", giving("watched/job", 2)).replace(file)
    shows("watched/job version 2")
    assert operator.run("execute", "watched/job", "--wait").stdout == "2\n"

    file.unlink()
    operator.write("watched/later/new.yaml", giving("watched/new", 3))
    shows("watched/new version 1")
    watch.terminate()
    assert watch.wait() == 0
    assert "Traceback" not in output.read_text()


def test_a_watch_keeps_a_save_for_a_server_that_is_away(shell, cluster):
    server = cluster.start_server()
    variables = {"NOETL_SERVER_URL": server.url, "NOETL_INTERNAL_API_TOKEN": cluster.token}
    file = shell.write("job.yaml", giving("away/job", 1))
    _, output = shell.spawn("register", "--watch", ".", **variables)
    wait_until(lambda: "version 1" in output.read_text())

    server.stop()
    file.write_text(giving("away/job", 2))
    wait_until(lambda: "cannot reach the server" in output.read_text())
    server.start()
    wait_until(lambda: "version 2" in output.read_text())


def test_a_watch_needs_something_to_watch(shell):
    ended = shell.run("register", "--watch", "missing")
    assert ended.returncode == 1
    assert "cannot watch missing" in ended.stderr


@pytest.mark.parametrize(
    ("variable", "value", "remedy"),
    [
        ("SYSPOOL_TOKEN", "wrong", "Check SYSPOOL_TOKEN"),
        ("NOETL_INTERNAL_API_TOKEN", "wrong", "and NOETL_INTERNAL_API_TOKEN"),
    ],
)
def test_a_wrong_token_is_said_once_with_what_to_do(operator, variable, value, remedy):
    for name in "ab":
        operator.write(f"refused/{name}.yaml", giving(f"refused/{name}", 1))
    ended = operator.run("register", "refused", **{variable: value})
    assert ended.returncode == 1
    assert ended.stderr.count(remedy) == 1
