"""Runs the playbook in the real sandbox, with scripted replies in place of the network."""

from pathlib import Path

from syspool.testing import Response, Script, run_playbook

PLAYBOOK = Path(__file__).with_name("restock.yaml")
SUPPLIER = "https://supplier.example.com/orders"


def test_it_plans_for_what_is_low() -> None:
    run = run_playbook(PLAYBOOK, {"floor": 10, "shelf": [{"sku": "nail", "left": 4}]})

    assert run.result == {"nail": 6}
    assert run.steps == ["plan"]


def test_it_sends_the_plan_to_the_supplier() -> None:
    script = Script().http("POST", SUPPLIER, Response(201, {"order": 17}))
    run = run_playbook(PLAYBOOK, {"supplier": SUPPLIER, "floor": 5}, script=script)

    assert run.status == "COMPLETED"
    assert [effect.json for effect in run.effects] == [{"bolt": 3}]
