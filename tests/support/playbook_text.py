"""The smallest playbooks, for tests that are about something else."""

# Any of these would change on its way through a float or a narrow encoding.
EXACT_JSON = '[9007199254740993,0.12345678901234567890123456789,1.10,null,{"žluť":"😀","a":null}]'


def one_step(path: str, tool: str) -> str:
    """Seven lines, which end inside the step."""
    return (
        "apiVersion: noetl.io/v2\n"
        "kind: Playbook\n"
        f"metadata: {{name: test, path: {path}}}\n"
        "workload: {value: 0}\n"
        "workflow:\n"
        "  - step: start\n"
        f"    tool: {tool}\n"
    )
