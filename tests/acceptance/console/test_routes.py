"""The routes that were made for the console, as any other client would use them."""

import pytest

from tests.support.cluster import api_client
from tests.support.shop import OPENING, line_of


def test_a_graph_has_each_step_with_its_line_and_each_arc_with_its_condition(shop):
    graph = shop.get(f"catalog/{shop.restock['catalog_id']}/graph")
    assert [(node["name"], node["tools"], node["loops"]) for node in graph["nodes"]] == [
        ("count", ["http"], True),
        ("pick", ["python"], False),
        ("order", ["http"], False),
        ("rest", ["noop"], False),
    ]
    assert all(node["line"] == line_of(f"- step: {node['name']}") for node in graph["nodes"])
    assert [tuple(edge.values()) for edge in graph["edges"]] == [
        ("count", "pick", None),
        ("pick", "order", "{{ pick | length > 0 }}"),
        ("pick", "rest", None),
    ]


def test_a_compositions_graph_has_its_formulas_gates_and_dependencies(shop):
    graph = shop.get(f"catalog/{shop.opening['catalog_id']}/graph")
    nodes = {node["name"]: (node["kind"], node["formula"], node["line"]) for node in graph["nodes"]}
    assert nodes["store::doors"] == ("task", "store", line_of("name: doors", OPENING))
    assert nodes["store::health-gate"][:2] == ("health-gate", "store")
    assert {tuple(edge.values()) for edge in graph["edges"]} >= {
        ("network", "store", None),
        ("store", "undo", "failed"),
        ("store::health-gate", "store::database", None),
        ("store::tills", "store::doors", None),
    }


def test_the_list_leaves_out_children_when_asked_to(shop):
    run = shop.run("acme/open_store")

    def parents(**query):
        found = shop.get("executions", path="acme/open_store", limit=1000, **query)["executions"]
        return {execution["parent_execution_id"] for execution in found}

    assert parents() >= {None, run}
    assert parents(top_level=True) == {None}


def test_to_a_tenant_another_tenants_ids_name_nothing(shop, denied):
    row = shop.park("not for umbrella", denied)
    entry = f"/api/catalog/{shop.restock['catalog_id']}"
    execution = f"/api/executions/{denied}"
    for token, status in ((shop.token_of("umbrella"), 404), (shop.acme_token, 200)):
        with api_client(shop.url, token) as api:
            for route in (f"{entry}/graph", f"{entry}/needs", f"{execution}/effects"):
                assert api.get(route).status_code == status, route
            assert api.post(f"{execution}/replay").status_code == status
            retried = api.post("/api/outbox/retry", json={"outbox_ids": [row]}).json()["retried"]
            assert retried == (status == 200)


def test_a_viewer_lists_parked_rows_but_cannot_retry_them(shop):
    with api_client(shop.url, shop.token_of("acme", "viewer")) as api:
        identity = api.get("/api/whoami").json()
        assert (identity["tenant"], identity["roles"]) == ("acme", ["viewer"])
        assert api.get("/api/outbox/parked").status_code == 200
        assert api.post("/api/outbox/retry", json={"outbox_ids": [1]}).status_code == 403


@pytest.mark.parametrize(
    ("body", "why"), [({}, "no journal"), ({"against_version": 9}, "version 9")]
)
def test_a_replay_that_cannot_be_made_says_why(shop, body, why):
    execution_id = shop.run("acme/restock", floor=0)
    shop.stack.execute("delete from noetl.journal where execution_id = $1", int(execution_id))
    reply = shop.api.post(f"/api/executions/{execution_id}/replay", json=body)
    assert reply.status_code == 404
    assert why in reply.json()["detail"]
