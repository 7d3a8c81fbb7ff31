"""A short, seeded run of `make fuzz`."""

import os
import shutil
import subprocess
import sys

import pytest


@pytest.mark.skipif(not shutil.which(os.environ.get("CC", "cc")), reason="needs a C compiler")
def test_the_json_code_is_clean_under_the_sanitizers(pytestconfig):
    script = pytestconfig.rootpath / "compiler" / "runtime" / "fuzz.py"
    ended = subprocess.run(
        [sys.executable, script, "--cases=5000", "--seed=1"], capture_output=True, text=True
    )
    if "cannot find" in ended.stderr and "san" in ended.stderr:
        pytest.skip("needs the C compiler's sanitizer libraries")
    assert ended.returncode == 0, ended.stderr
    assert "5,000 cases: no fault" in ended.stdout
