"""The shipped alert rules, and the series that a PromQL expression asks for."""

import re
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
RULE_FILE = ROOT / "deploy" / "alerts.yml"
RULES = {
    rule["alert"]: rule
    for group in yaml.safe_load(RULE_FILE.read_text())["groups"]
    for rule in group["rules"]
}
MANUAL = (ROOT / "docs" / "operations.md").read_text()


def selectors(expression: str) -> list[tuple[str, list[tuple[str, str, str]]]]:
    """Each metric's name, with its matchers as label, operator and value."""
    return [
        (name, re.findall(r'(\w+)(=|!=|=~)"(.*?)"', matchers))
        for name, matchers in re.findall(r"(syspool_\w+)(\{.*?\})?", expression)
    ]
