"""Unit tests for the examples, which also show how to test a playbook of your own."""

from pathlib import Path

from syspool.testing import Failure, Response, Script, run_playbook

HERE = Path(__file__).parent


def test_hello():
    assert run_playbook(HERE / "hello.yaml", {"name": "Ada"}).result == {"greeting": "Hello, Ada!"}


def test_only_paid_orders_count_towards_a_review():
    assert run_playbook(HERE / "order_report.yaml").result == "Review north"
    assert run_playbook(HERE / "order_report.yaml", {"review_above": 200}).steps == [
        "totals",
        "fine",
    ]


def test_a_site_is_down_only_after_three_tries():
    script = (
        Script()
        .http("GET", "http://flaky/", Response(503), Response(200))
        .http("GET", "http://dead/", Failure("CONNECTION", retryable=True))
    )
    run = run_playbook(
        HERE / "check_sites.yaml", {"urls": ["http://flaky/", "http://dead/"]}, script=script
    )
    assert run.result == {"up": 1, "down": ["http://dead/"]}
    assert [effect.at for effect in run.effects if "dead" in effect.name] == [0, 0.5, 1.5]


def test_each_page_starts_after_the_last_product():
    pages = [{"items": [{"id": 1, "name": "bolt"}, {"id": 2, "name": "nut"}]}, {"items": []}]
    script = Script().http("GET", "*/products", *(Response(200, page) for page in pages))
    run = run_playbook(HERE / "read_pages.yaml", script=script)
    assert run.result["results"] == ["bolt", "nut"]
    assert [effect.request["query"] for effect in run.effects] == [[], [["after", "2"]]]


def test_the_join_has_both_branches():
    def hello(effect):
        return run_playbook(HERE / "hello.yaml", effect.json).result

    run = run_playbook(HERE / "greet_all.yaml", script=Script().playbook("examples/hello", hello))
    assert run.result == {"count": 2, "greetings": ["Hello, Ada!", "Hello, Grace!"]}
