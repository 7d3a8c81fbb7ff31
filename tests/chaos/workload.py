"""The playbooks and the blueprint that the load runs, and what should come of them."""

from collections.abc import Iterable

from tests.support.compositions import composition, task
from tests.support.flows import playbook
from tests.support.playbook_text import one_step

COMMAND = "chaos/double"
COMPOSITION = "chaos/diamond"
PROCESSOR = "chaos/echo"
TASKS = ("top", "left", "right", "bottom")

WORKSPACES = ("north", "south")
STANDING_FLOW = {"workspace": "north", "flow_id": "standing"}  # is never stopped
ARCHIVE = "flow:chaos:archive"  # literal, so no stop may delete it
_INPUT = "flow:chaos:in:{workspace}:{id}"
_REQUESTS = "request:chaos:ask:{workspace}"  # in memory, and shared by a workspace's flows
_RESPONSES = "response:chaos:ask:{workspace}"

BLUEPRINT = {
    "class": {"ask:{class}": {"playbook": PROCESSOR, "request": _REQUESTS, "response": _RESPONSES}},
    "flow": {"work:{id}": {"playbook": PROCESSOR, "input": _INPUT, "output": ARCHIVE}},
    "interfaces": {"in": _INPUT},
}

# Work takes a while, so that a fault finds some in hand.
_DOUBLE = (
    "{kind: python, input: {value: '{{ value }}'},"
    " code: 'import time; time.sleep(0.6); result = 2 * value'}"
)
_NAP = {"kind": "python", "code": "import time; time.sleep(0.2)"}
_DIAMOND = [
    task("top", tool=_NAP),
    task("left", "top", tool=_NAP),
    task("right", "top", tool=_NAP),
    task("bottom", "left", "right", tool=_NAP),
]

SOURCES = (
    one_step(COMMAND, _DOUBLE),
    playbook(PROCESSOR, "{kind: noop, result: '{{ message }}'}"),
    composition({"all": _DIAMOND}, path=COMPOSITION),
)
COMPOSITION_RESULT = {"tasks": {f"all::{name}": "completed" for name in TASKS}}


def subscriptions_needed(flows: Iterable[tuple[str, str]]) -> dict[str, int]:
    """The queues that these flows need, each with its number of readers."""
    needed = {ARCHIVE: 0}
    for workspace, flow_id in flows:
        needed[_INPUT.format(workspace=workspace, id=flow_id)] = 1
        needed[_REQUESTS.format(workspace=workspace)] = 1
        needed[_RESPONSES.format(workspace=workspace)] = 0
    return needed
