"""One `syspool up` as its operator sees it. The collector and the playbooks' site are doubles."""

import json
import re
import secrets

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.alert_rules import MANUAL, RULES, selectors
from tests.support.collector import Collector
from tests.support.command import Shell
from tests.support.compositions import composition, gets, task
from tests.support.playbook_text import one_step
from tests.support.recording_site import RecordingSite, Reply
from tests.support.waiting import wait_until

CALLER = "00f067aa0ba902b7"
PUBLISHER = "system/outbox_publisher"
METRICS_TOKEN = "for-prometheus-alone"
POLICY = """
version: 1
namespaces:
  acme:
    http: [%(site)s]
    secrets:
      KEY: {env: ACME_KEY, origins: [%(site)s]}
      HOOK: {env: ACME_HOOK, url: true}
    limits: {concurrent: 1}
"""
START = ["POST /api/execute", "send command", "process command"]


@pytest.fixture(scope="module")
def site():
    with RecordingSite() as site:
        yield site


@pytest.fixture(scope="module")
def collector():
    with Collector() as collector:
        yield collector


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    shell = Shell(tmp_path_factory.mktemp("observed"))
    yield shell
    shell.close()


@pytest.fixture(scope="module")
def up(shell, site, collector):
    return shell.up(
        shell.used_data(),
        *("--policy", shell.write("policy.yml", POLICY % {"site": site.url})),
        ACME_KEY="key-5ECRET",
        ACME_HOOK=f"{site.url}/hook-5ECRET",
        SYSPOOL_METRICS_TOKEN=METRICS_TOKEN,
        **collector.env,
    )


@pytest.fixture(scope="module")
def api(up):
    with up.api() as api:
        yield api


def register(api, content):
    return api.post("/api/catalog/register", json={"content": content}).raise_for_status().json()


def start(api, path, flags="01", headers=None, **payload):
    """Return the execution's id, and that of the trace which its caller began."""
    trace = secrets.token_hex(16)
    headers = {"traceparent": f"00-{trace}-{CALLER}-{flags}", **(headers or {})}
    reply = api.post("/api/execute", json={"path": path, "payload": payload}, headers=headers)
    return reply.raise_for_status().json()["execution_id"], trace


def ending(api, execution_id):
    return api.get(f"/api/executions/{execution_id}?wait_ms=30000").json()["status"]


def run(api, path, tool, **options):
    register(api, one_step(path, tool))
    execution_id, trace = start(api, path, **options)
    return ending(api, execution_id), trace


def worker_url(up, name):
    log = (up.data / "run" / f"{name}.log").read_text()
    return next(json.loads(line)["url"] for line in log.splitlines() if '"listening"' in line)


def samples_at(url):
    headers = {"Authorization": f"Bearer {METRICS_TOKEN}"}
    reply = httpx.get(f"{url}/metrics", headers=headers, trust_env=False, verify=False, timeout=30)
    families = text_string_to_metric_families(reply.raise_for_status().text)
    return [sample for family in families for sample in family.samples]


def scrape(url):
    """Each sample's value, by its name and its labels' values in the order of their names."""
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for sample in samples_at(url)
    }


def test_one_trace_leads_from_the_caller_to_the_playbooks_http_call(api, site, collector):
    token = api.post("/api/tokens", json={"tenant": "acme"}).json()["token"]
    headers = {"Authorization": f"Bearer {token}", "tracestate": "a=b", "baggage": "user=ann"}
    status, trace = run(api, "acme/ping", f"{{kind: http, url: {site.url}/ping}}", headers=headers)
    assert status == "COMPLETED"

    call = collector.await_span("GET", trace)
    assert collector.lineage(call, CALLER) == [*START, "execute acme/ping", "GET"]
    assert (call.service, call.failed) == ("syspool-worker", False)
    assert call.attributes == {
        "http.request.method": "GET",
        "http.response.status_code": 200,
        "url.scheme": "http",
        "server.address": "127.0.0.1",
        "server.port": site.port,
        "syspool.playbook.path": "acme/ping",
        "syspool.step": "start",
        "syspool.line": 7,
    }
    [sent] = site.hits("/ping")
    assert sent.headers["traceparent"] == f"00-{trace}-{call.id}-01"
    assert (sent.headers["tracestate"], sent.headers["baggage"]) == ("a=b", None)
    decision = collector.await_span("execute system/auth", trace)
    assert collector.lineage(decision, CALLER)[:2] == ["POST /api/execute", "process decision"]


def test_a_system_playbooks_call_leads_back_into_the_server(api, collector):
    route = "/api/internal/outbox/pending-count"
    auth = "{type: bearer, credential: NOETL_INTERNAL_API_TOKEN}"
    _, trace = run(api, "system/count", f"{{kind: http, url: {route}, auth: {auth}}}")
    span = collector.await_span(f"GET {route}", trace)
    assert span.service == "syspool-server"
    assert collector.lineage(span, CALLER) == [*START, "execute system/count", "GET", span.name]


def test_a_deferred_command_stays_in_its_own_trace(api, site, collector):
    gate = site.gate("/slow")
    register(api, one_step("acme/slow", f"{{kind: http, url: {site.url}/slow}}"))
    started = [start(api, "acme/slow"), start(api, "acme/slow"), start(api, "acme/slow", "00")]
    wait_until(lambda: sum(p["deferred"] for p in api.get("/api/status").json()["pools"]) == 2)
    gate.set()
    assert [ending(api, execution_id) for execution_id, _ in started] == ["COMPLETED"] * 3

    for execution_id, trace in started[:2]:
        span = collector.await_span("execute acme/slow", trace)
        assert span.attributes["syspool.execution.id"] == execution_id
    flags = [request.headers["traceparent"][-2:] for request in site.hits("/slow")]
    assert sorted(flags) == ["00", "01", "01"]


def test_a_compositions_tasks_share_the_trace_of_its_run(api, site, collector):
    tasks = [task("first"), task("second", "first", tool=gets("/second"))]
    register(api, composition({"all": tasks}, path="acme/dag"))
    execution_id, trace = start(api, "acme/dag", site=site.url)
    assert ending(api, execution_id) == "COMPLETED"
    assert collector.lineage(collector.await_span("GET", trace), CALLER)[0] == "POST /api/execute"


def test_failures_are_marked_and_no_secret_is_exported(api, site, collector):
    site.routes["/path-5ECRET"] = Reply(b"reply-5ECRET", 500)
    tools = {
        f"{{kind: http, url: '{site.url}/path-5ECRET?q=5ECRET', auth: KEY}}": "HTTP_500",
        "{kind: http, url: 'credential:HOOK'}": None,
        f"{{kind: http, url: 'http://127.0.0.1:{collector.port}/5ECRET'}}": "DENIED",
    }
    api.get("/api/catalog/5ECRET?token=5ECRET", headers={"Authorization": "Bearer 5ECRET"})
    for tool, code in tools.items():
        _, trace = run(api, "acme/leaky", tool, value="payload-5ECRET")
        execution = collector.await_span("execute acme/leaky", trace)
        [effect] = [span for span in collector.spans(trace) if span.parent == execution.id]
        assert effect.attributes.get("error.type") == code
        assert effect.failed == execution.failed == bool(code)
        assert ("server.address" in effect.attributes) == (code == "HTTP_500")
        collector.lineage(effect, CALLER)

    assert site.hits("/hook-5ECRET")
    exported = b"".join(request.body for request in collector.received)
    for secret in ("5ECRET", api.headers["Authorization"].split()[1]):
        assert secret.encode() not in exported


def test_residents_are_traced_when_they_work_and_not_while_they_idle(up, api, collector):
    run(api, "acme/quiet", "{kind: noop}")
    for route, resident in [
        ("outbox/mark-published", "system/outbox_publisher"),
        ("events/project", "system/projector"),
    ]:
        span = collector.await_span(f"POST /api/internal/{route}")
        assert collector.lineage(span)[:3] == [f"pass {resident}", f"execute {resident}", "POST"]

    def settled():
        status = api.get("/api/status").json()
        return status["outbox"]["pending"] == status["projection"]["lag"] == 0

    def pass_time():
        """Long enough for the spans that came before to be exported."""
        passes = ("syspool_worker_execution_seconds_count", "resident", "completed")
        url = worker_url(up, "worker-system-1")
        enough = scrape(url)[passes] + 10
        wait_until(lambda: scrape(url)[passes] >= enough)

    wait_until(settled)
    pass_time()
    before = len(collector.spans())
    pass_time()
    assert [span.name for span in collector.spans()[before:]] == []


def test_a_worker_counts_outcomes_denials_reloads_and_cache_hits(up, api, collector):
    url = worker_url(up, "worker-shared-1")
    before = scrape(url)
    run(api, "acme/counted", "{kind: noop}")
    ending(api, start(api, "acme/counted")[0])
    run(api, "acme/counted", f"{{kind: http, url: {collector.url}}}")
    expected = {
        ("syspool_worker_execution_seconds_count", "command", "completed"): 2,
        ("syspool_worker_execution_seconds_count", "command", "failed"): 1,
        ("syspool_worker_denials_total", "tenant"): 1,
        ("syspool_worker_denials_total", "system"): 0,
        ("syspool_worker_module_cache_lookups_total", "hit"): 1,
        ("syspool_worker_module_cache_lookups_total", "miss"): 2,
        ("syspool_worker_reloads_total", "playbook"): 1,
    }

    def growth():
        after = scrape(url)
        return {key: after[key] - before[key] for key in expected}

    wait_until(lambda: growth()[list(expected)[1]])
    assert growth() == expected
    assert scrape(url).keys() == before.keys()  # nothing that the tenant did made a series


def test_the_servers_labels_hold_no_client_text_and_its_token_opens_nothing_else(up, api):
    url = up.env["NOETL_SERVER_URL"]
    for method, path in [("GET", "/zebra"), ("PURGE", "/zebra"), ("GET", "/api/executions/zebra")]:
        api.request(method, path)
    samples = scrape(url)
    assert "zebra" not in str(samples)
    count = "syspool_server_request_seconds_count"
    assert samples[count, "GET", "/api/executions/{execution_id}", "422"] == 1
    assert samples[count, "_OTHER", "unmatched", "404"] == 1
    assert samples["syspool_workers", "system"] == 1

    assert api.get("/metrics").status_code == 200
    for path, token in [("/metrics", "wrong"), ("/api/status", METRICS_TOKEN)]:
        assert api.get(path, headers={"Authorization": f"Bearer {token}"}).status_code == 403


def test_the_alert_rules_and_the_manual_name_the_metrics_that_exist(up, api):
    system_worker = worker_url(up, "worker-system-1")
    wait_until(lambda: ("syspool_worker_resident_version", PUBLISHER) in scrape(system_worker))
    samples = samples_at(up.env["NOETL_SERVER_URL"]) + samples_at(system_worker)
    for alert, rule in RULES.items():
        labels = {"job", "namespace", "instance"}  # Prometheus adds these
        for name, matchers in selectors(rule["expr"]):
            series = [sample.labels for sample in samples if sample.name == name]
            assert series, (alert, name)
            labels |= series[0].keys()
            for label, operator, value in matchers:
                values = {each[label] for each in series}
                assert operator == "=~" or value in values, (alert, label)
        grouped = re.findall(r"\w+", " ".join(re.findall(r"by \((.*?)\)", rule["expr"])))
        quoted = re.findall(r"\$labels\.(\w+)", rule["annotations"]["summary"])
        assert {*grouped, *quoted} <= labels, alert

    ours = (s.name for s in samples if s.name.startswith("syspool_") and "_created" not in s.name)
    exported = {re.sub(r"_(bucket|count|sum)$", "", name) for name in ours}
    assert set(re.findall(r"`(syspool_\w+)`", MANUAL)) == exported


def test_status_and_doctor_show_a_reload_and_a_parked_row(up, api, shell):
    source = api.post("/api/catalog/resource", json={"path": PUBLISHER}).json()["content"]
    assert register(api, source + "# again\n")["version"] == 2
    up.execute("insert into noetl.outbox (event_id, subject, payload) values (1, 'a b', '{}')")

    def shown():
        status = api.get("/api/status").json()
        held = [each for worker in status["workers"] for each in worker["playbooks"]]
        reloaded = {"path": PUBLISHER, "version": 2, "resident": True}
        return status["outbox"]["parked"] and reloaded in held

    wait_until(shown)
    screen = shell.run("status").stdout
    for line in (
        r"outbox +\d+ pending.*, 1 parked",
        r"projection +lag \d",
        r"\S+ +shared +online",
        rf"{PUBLISHER} +2 +resident +1$",
        r"PARKED ROW +ERROR\n\d+ .*a b",
    ):
        assert re.search(f"^{line}", screen, re.M), screen
    assert json.loads(shell.run("status", "--json").stdout)["outbox"]["parked"] == 1

    well = shell.run("doctor", "--json", **up.env)
    report = json.loads(well.stdout)
    assert (well.returncode, report["ok"]) == (0, True), report
    assert [f["message"] for f in report["findings"] if f["level"] == "warning"] == ["1 parked"]
    refused = shell.run("doctor", SYSPOOL_TOKEN="wrong")
    assert refused.returncode == 1
    assert re.search(r"^error +token +the server answered 403", refused.stdout, re.M)
