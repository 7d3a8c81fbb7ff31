"""Where this release's system playbooks lie."""

from pathlib import Path


def shipped_playbooks() -> Path:
    """Inside the server's package in a wheel, and at the top of the repository in a checkout."""
    beside = Path(__file__).resolve().parents[1]
    installed = beside / "syspool_server" / "playbooks" / "system"
    return installed if installed.is_dir() else beside.parent / "playbooks" / "system"
