"""The Compose file, with its variables filled in."""

import re
from typing import Any

import yaml

from tests.support.chart import DEPLOY


def services(**variables: str) -> dict[str, Any]:
    text = (DEPLOY / "compose.yml").read_text()
    filled = re.sub(r"\$\{(\w+)[^}]*\}", lambda found: variables[found[1]], text)
    return yaml.safe_load(filled)["services"]
