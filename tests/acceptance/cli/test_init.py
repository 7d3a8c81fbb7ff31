"""`syspool init` writes a starter that works as it is."""

import subprocess
import sys


def test_the_starter_runs_fits_its_policy_and_passes_its_test(shell):
    written = shell.run("init", "new shop")
    assert written.stdout.count("wrote ") == 3
    assert "cd 'new shop'" in written.stderr

    assert shell.run("run", "new shop/restock.yaml").stdout == '{"bolt":3}\n'
    checked = shell.run("check", "new shop/restock.yaml", "--policy", "new shop/policy.yml")
    assert checked.returncode == 0, checked.stderr
    tested = subprocess.run(
        [sys.executable, "-m", "pytest"], cwd=shell.home / "new shop", capture_output=True
    )
    assert b"2 passed" in tested.stdout


def test_it_keeps_a_file_that_exists(shell):
    mine = shell.write("policy.yml", "mine")
    ended = shell.run("init")
    assert (ended.returncode, mine.read_text()) == (0, "mine")
    assert "kept policy.yml" in ended.stderr
    assert (shell.home / "restock.yaml").exists()


def test_a_file_in_place_of_the_folder_is_an_error(shell):
    shell.write("taken", "")
    ended = shell.run("init", "taken")
    assert ended.returncode == 1
    assert "cannot write taken/restock.yaml" in ended.stderr
