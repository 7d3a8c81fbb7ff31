"""The benchmarks still run. What they measure is not asserted here."""

import subprocess
import sys
from xml.etree import ElementTree


def test_a_small_run_gives_a_ratio_and_a_chart(pytestconfig, tmp_path):
    chart = tmp_path / "chart.svg"
    ended = subprocess.run(
        [
            sys.executable,
            "-m",
            "benchmarks",
            "outbox",
            "--repeats=1",
            "--rows=1500",
            "--chart",
            chart,
        ],
        cwd=pytestconfig.rootpath,
        capture_output=True,
        text=True,
    )
    assert ended.stderr == ""
    rows = [line.split(" | ") for line in ended.stdout.splitlines() if line.startswith("| Outbox")]
    assert len(rows) == 4
    assert all(float(ratio.split()[0]) > 0 for _, _, _, ratio, _ in rows)
    assert len(ElementTree.parse(chart).findall("{*}rect")) == 1 + 2 * len(rows)
