"""A tenant with a shop's playbooks on a real stack: something for the console to show."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tests.support.command import Shell, Up
from tests.support.recording_site import RecordingSite, Reply
from tests.support.waiting import wait_until

RESTOCK = """\
apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: restock
  path: acme/restock
  description: Orders whatever has run low.

workload:
  shop: SHOP
  shelves: [tea, coffee, cocoa]
  floor: 5

workflow:
  - step: count
    loop: {in: "{{ shelves }}", iterator: shelf}
    tool: {kind: http, url: "{{ shop }}/stock/{{ shelf }}"}
    next: pick

  - step: pick
    tool:
      kind: python
      input: {replies: "{{ count.results }}", floor: "{{ floor }}"}
      code: |
        stock = [reply["data"] for reply in replies]
        result = [s["name"] for s in stock if s["left"] < floor]
        print(len(result), "of", len(stock), "shelves are low")
    next:
      - {step: order, when: "{{ pick | length > 0 }}"}
      - {step: rest}

  - step: order
    tool:
      kind: http
      method: POST
      url: https://supplier.example/orders
      payload: {items: "{{ pick }}"}

  - step: rest
    tool: {kind: noop, result: {ordered: []}}
"""

OPENING = """\
apiVersion: noetl.io/v2
kind: Composition
metadata: {path: acme/open_store, description: Brings a new store online.}
workload: {shop: SHOP, tills: [1, 2, 3]}
formulas:
  - id: network
    tasks:
      - {name: subnet, tool: {kind: noop}}
      - {name: dns, depends_on: [subnet], tool: {kind: noop}}
      - {name: firewall, depends_on: [subnet], tool: {kind: noop}}
  - id: store
    tasks:
      - {name: database, tool: {kind: noop}}
      - name: tills
        depends_on: [database]
        loop: {in: "{{ workload.tills }}", iterator: till}
        tool: {kind: noop}
      - name: prices
        depends_on: [database]
        tool: {kind: http, url: "{{ workload.shop }}/prices"}
      - {name: doors, depends_on: [tills, prices], tool: {kind: noop}}
  - id: announce
    tasks:
      - {name: newsletter, tool: {kind: noop}}
  - id: undo
    tasks:
      - {name: release, tool: {kind: noop}}
composition:
  formulas:
    - formula_id: network
    - formula_id: store
      depends_on: [{formula_id: network, condition: completed}]
      health_gate: {tool: {kind: noop, result: true}, expect: "{{ output.data }}"}
    - formula_id: announce
      depends_on: [{formula_id: store, condition: completed}]
    - formula_id: undo
      depends_on: [{formula_id: store, condition: failed}]
"""


def line_of(text: str, source: str = RESTOCK) -> int:
    [number] = (number for number, line in enumerate(source.splitlines(), 1) if text in line)
    return number


class Shop:
    """The policy lets `acme` reach `site`, and not its supplier."""

    def __init__(self, stack: Up, site: RecordingSite) -> None:
        self.stack = stack
        self.site = site
        self.url = stack.env["NOETL_SERVER_URL"]
        self.token = stack.env["NOETL_INTERNAL_API_TOKEN"]
        self.api = stack.api()
        for name, left in {"tea": 2, "coffee": 40, "cocoa": 4}.items():
            site.routes[f"/stock/{name}"] = Reply(json.dumps({"name": name, "left": left}).encode())
        site.routes["/closed/prices"] = Reply(b"no price list", 500)
        self.acme_token = self.token_of("acme")
        self.restock = self.register(RESTOCK)
        self.opening = self.register(OPENING)

    def get(self, route: str, **query: Any) -> Any:
        reply = self.api.get(f"/api/{route}", params=query)
        assert reply.status_code == 200, reply.text
        return reply.json()

    def post(self, route: str, **body: Any) -> Any:
        reply = self.api.post(f"/api/{route}", json=body)
        assert reply.status_code == 200, reply.text
        return reply.json()

    def token_of(self, tenant: str, role: str = "admin") -> str:
        return self.post("tokens", tenant=tenant, roles=[role])["token"]

    def register(self, source: str, **fields: Any) -> dict[str, Any]:
        content = source.replace("SHOP", json.dumps(self.site.url))
        return self.post("catalog/register", content=content, **fields)

    def start(self, path: str, **payload: Any) -> str:
        return self.post("execute", path=path, payload=payload)["execution_id"]

    def run(self, path: str, **payload: Any) -> str:
        """Return the execution's id once it has ended."""
        execution_id = self.start(path, **payload)
        route = f"executions/{execution_id}"
        wait_until(lambda: self.get(route, wait_ms=1000)["status"] != "RUNNING", f"{path} to end")
        return execution_id

    def park(self, subject: str, execution_id: str | None = None) -> int:
        """Insert a row with a subject that cannot be published. Return its id once it is parked."""
        row = self.stack.fetchval(
            "insert into noetl.outbox (execution_id, event_id, subject, payload) "
            "values ($1, noetl.snowflake_id(), $2, '{}') returning outbox_id",
            execution_id and int(execution_id),
            subject,
        )
        wait_until(lambda: self.outbox_status(row) == "PARKED", "the row to be parked")
        return row

    def outbox_status(self, row: int) -> str:
        return self.stack.fetchval("select status from noetl.outbox where outbox_id = $1", row)


@contextlib.contextmanager
def open_shop(home: Path, *flags: object) -> Iterator[Shop]:
    """`flags` are for `syspool up`."""
    with RecordingSite() as site, contextlib.closing(Shell(home)) as shell:
        rules = {"version": 1, "namespaces": {"acme": {"http": [site.url]}}}
        policy = shell.write("policy.yml", json.dumps(rules))
        shop = Shop(shell.up(shell.used_data(), "--policy", policy, *flags), site)
        with contextlib.closing(shop.api):
            yield shop
