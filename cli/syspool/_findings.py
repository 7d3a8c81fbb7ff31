"""What `syspool doctor` finds, and how it is told."""

import json
import textwrap
from collections.abc import Sequence
from typing import Literal, NamedTuple

from syspool._console import answer, answer_json


class Finding(NamedTuple):
    level: Literal["ok", "skipped", "warning", "error"]
    check: str
    message: str
    remedy: str | None = None


def report(findings: Sequence[Finding], *, as_json: bool) -> bool:
    """Return whether none is an error."""
    is_well = all(finding.level != "error" for finding in findings)
    if as_json:
        whole = {"ok": is_well, "findings": [finding._asdict() for finding in findings]}
        answer_json(json.dumps(whole).encode())
        return is_well
    width = max(len(finding.check) for finding in findings)
    for finding in findings:
        label = f"{finding.level:7}  {finding.check:{width}}  "
        text = "\n".join(filter(None, (finding.message, finding.remedy)))
        answer(label + textwrap.indent(text, " " * len(label)).lstrip())
    return is_well
