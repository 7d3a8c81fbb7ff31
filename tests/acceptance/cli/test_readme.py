"""The README's commands do what it says."""

import re
import shlex
import shutil


def test_its_session_runs(shell, pytestconfig):
    root = pytestconfig.rootpath
    shutil.copytree(root / "examples", shell.home / "examples")
    session = re.findall(r"```sh\n(.*?)```", (root / "README.md").read_text(), re.S)[1]
    lines = re.findall(r"^syspool (.*)", session, re.M)
    run, up, register, execute = (shlex.split(line, comments=True) for line in lines)
    assert "Review north" in shell.run(*run).stdout
    assert up == ["up", "&"]
    shell.up(shell.home / ".syspool")
    assert shell.run(*register).returncode == 0
    assert "Review north" in shell.run(*execute).stdout
