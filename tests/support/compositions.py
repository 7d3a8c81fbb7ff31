"""Compositions written as data."""

import json
from typing import Any

NOOP = {"kind": "noop"}


def task(name: str, *depends_on: Any, tool: Any = NOOP, **fields: Any) -> dict[str, Any]:
    return {"name": name, "depends_on": list(depends_on), "tool": tool, **fields}


def gives(result: Any) -> dict[str, Any]:
    return {"kind": "noop", "result": result}


def gets(route: str) -> dict[str, Any]:
    """A request to the site that the payload names."""
    return {"kind": "http", "url": "{{ workload.site }}" + route}


def after(formula_id: str, condition: str = "completed", **fields: Any) -> dict[str, Any]:
    """An entry that depends on one formula."""
    return {"depends_on": [{"formula_id": formula_id, "condition": condition}], **fields}


def composition(
    formulas: dict[str, list[dict[str, Any]]],
    entries: dict[str, dict[str, Any]] | None = None,
    path: str = "infra/test",
    **top: Any,
) -> str:
    wiring = [{"formula_id": id_, **(entries or {}).get(id_, {})} for id_ in formulas]
    return json.dumps(
        {
            "apiVersion": "noetl.io/v2",
            "kind": "Composition",
            "metadata": {"path": path},
            "formulas": [{"id": id_, "tasks": tasks} for id_, tasks in formulas.items()],
            "composition": {"formulas": wiring},
            **top,
        },
        indent=1,
    )


def paging(pages: int, page_size: int, path: str = "infra/paging") -> str:
    """A cursor whose items each report to the site, and a last task that counts them."""
    first = "ctx.offset | default(0)"
    cursor = {
        **gives(
            f"{{{{ range({first}, [{first} + {page_size}, {pages * page_size}] | min) | list }}}}"
        ),
        "set": {"ctx.offset": f"{{{{ {first} + {page_size} }}}}"},
    }
    loop = {"cursor": cursor, "iterator": "n", "spec": {"mode": "parallel"}}
    tasks = [
        task("each", tool=gets("/item?n={{ n }}"), loop=loop),
        task("count", "each", tool=gets("/count?n={{ each.results | length }}")),
    ]
    return composition({"pages": tasks}, path=path)
