"""What goes wrong. A fault is a context manager: it strikes, yields what it did, and then ends.

Ending a fault is what a supervisor or a network does by itself, such as starting a dead process
again. Nothing here tells syspool to recover.
"""

import contextlib
import random
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import httpx
import psutil

from syspool._child import Child
from syspool._errors import StackError
from syspool._service import Service
from tests.chaos import workload
from tests.chaos.deployment import Deployment
from tests.chaos.proxy import Proxy
from tests.support.waiting import wait_until

Fault = Callable[[Deployment, random.Random], AbstractContextManager[str]]

_BITE_SECONDS = 3  # how long a fault waits for work that it can hurt
_HOLDS_A_COMMAND = """
    select exists (
        select from noetl.command where status in ('CLAIMED', 'RUNNING') and worker_id = $1
    )"""
_RELOADED = ("system/outbox_publisher", "system/projector", "system/orchestrate", workload.COMMAND)


@contextmanager
def kill_worker(deployment: Deployment, chance: random.Random) -> Iterator[str]:
    """It stays dead until the round has recovered, so its work must be taken over."""
    pool = deployment.pools[chance.choice(sorted(deployment.pools))]
    worker = chance.choice(pool)
    _catch_at_work(deployment, worker)
    worker.kill()
    yield worker.name
    if not any(each.running for each in pool):
        worker.spawn()


@contextmanager
def kill_server(deployment: Deployment, chance: random.Random) -> Iterator[str]:
    deployment.server.kill()
    yield ""
    deployment.server.start()


@contextmanager
def kill_nats(deployment: Deployment, chance: random.Random) -> Iterator[str]:
    """Every node at once."""
    for broker in deployment.brokers:
        broker.kill()
    yield ""
    for broker in deployment.brokers:
        broker.start()


@contextmanager
def kill_postgres(deployment: Deployment, chance: random.Random) -> Iterator[str]:
    postgres = deployment.postgres
    postgres.send_signal(signal.SIGSTOP)  # so that it starts no more back ends
    for back_end in psutil.Process(postgres.pid).children():
        with contextlib.suppress(psutil.NoSuchProcess):
            back_end.kill()
    postgres.send_signal(signal.SIGKILL)
    postgres.wait()
    yield ""

    def started() -> bool:
        with contextlib.suppress(StackError):  # it refuses while a dying back end has its memory
            postgres.start()
        return postgres.running

    wait_until(started, "Postgres to start")


@contextmanager
def freeze_worker(deployment: Deployment, chance: random.Random) -> Iterator[str]:
    """For longer than its leases. It then wakes with work that others have taken over."""
    worker = _revived(chance.choice(deployment.workers))
    _catch_at_work(deployment, worker)
    with _frozen(worker, deployment.longest_lease + 1.5):
        yield worker.name


@contextmanager
def freeze_server(deployment: Deployment, chance: random.Random) -> Iterator[str]:
    with _frozen(deployment.server, deployment.longest_lease + 1):
        yield ""


@contextmanager
def cut_link(deployment: Deployment, chance: random.Random) -> Iterator[str]:
    """The last replies are lost, so the caller cannot know that its requests were carried out."""
    with _link(deployment, chance) as (name, proxies):
        for proxy in proxies:
            proxy.replies_flow.clear()
        time.sleep(chance.uniform(0, 0.5))
        for proxy in proxies:
            proxy.refusing = True
            proxy.cut()
        yield name


@contextmanager
def stall_link(deployment: Deployment, chance: random.Random) -> Iterator[str]:
    """What was sent arrives late, perhaps after its sender's lease has run out."""
    with _link(deployment, chance) as (name, proxies):
        direction = chance.choice(["requests", "replies"])
        until = time.monotonic() + chance.uniform(0, 1.5 * deployment.longest_lease)
        for proxy in proxies:
            (proxy.requests_flow if direction == "requests" else proxy.replies_flow).clear()
        yield f"{name}, {direction}"
        _sleep_until(until)


@contextmanager
def abandon_link(deployment: Deployment, chance: random.Random) -> Iterator[str]:
    """Its connections go silent for good, which only a timeout can reveal."""
    with _link(deployment, chance) as (name, proxies):
        for proxy in proxies:
            proxy.abandon()
        yield name


@contextmanager
def fill_stream(deployment: Deployment, chance: random.Random) -> Iterator[str]:
    def events_stream() -> dict:
        return deployment.jetstream("STREAM.INFO.NOETL_EVENTS")

    # A limit below the count would make NATS delete events, so the publishers wait meanwhile.
    proxies = [p for w in deployment.pools["system"] for p in deployment.links[f"{w.name} to NATS"]]
    for proxy in proxies:
        proxy.requests_flow.clear()
    wait_until(lambda: events_stream()["state"] == events_stream()["state"], "the stream to rest")
    stream = events_stream()
    limit = stream["state"]["messages"] + chance.randint(10, 40)
    deployment.jetstream("STREAM.UPDATE.NOETL_EVENTS", stream["config"] | {"max_msgs": limit})
    for proxy in proxies:
        proxy.mend()
    _await_briefly(lambda: events_stream()["state"]["messages"] >= limit)
    yield ""
    deployment.jetstream("STREAM.UPDATE.NOETL_EVENTS", stream["config"])


@contextmanager
def hot_reload(deployment: Deployment, chance: random.Random) -> Iterator[str]:
    path = chance.choice(_RELOADED)
    change = f"\n# reloaded as {chance.getrandbits(32)}\n"
    rewrite(deployment, path, lambda source: source + change)
    yield path


@contextmanager
def wrong_token(deployment: Deployment, chance: random.Random) -> Iterator[str]:
    """As halfway through a careless rotation. On the server, it refuses all work in hand."""
    service = chance.choice([deployment.server, chance.choice(deployment.workers)])
    service.kill()
    misconfigured = deployment.with_wrong_token(service)
    misconfigured.spawn()
    try:
        wait_until(lambda: misconfigured.url, f"{service.name} to listen")
        yield service.name
    finally:
        misconfigured.kill()
    service.spawn()


@contextmanager
def kill_leader(deployment: Deployment, chance: random.Random) -> Iterator[str]:
    """The node stays dead until the round has recovered, so the other two must carry on."""
    role, leader = _leader(deployment, chance)
    leader.kill()
    yield f"{leader.name}, of {role}"


@contextmanager
def freeze_leader(deployment: Deployment, chance: random.Random) -> Iterator[str]:
    """For longer than an election takes. It then wakes in the belief that it still leads."""
    role, leader = _leader(deployment, chance)
    with _frozen(leader, 12):
        yield f"{leader.name}, of {role}"


# These need no answer from any process, so one of them can strike during any other fault.
LINK_FAULTS = (cut_link, stall_link, abandon_link)
FAULTS = (
    *(kill_worker, kill_server, kill_nats, kill_postgres, freeze_worker, freeze_server),
    *(*LINK_FAULTS, fill_stream, hot_reload, wrong_token),
)
LEADER_FAULTS = (kill_leader, freeze_leader)


def rewrite(deployment: Deployment, path: str, change: Callable[[str], str]) -> None:
    """Register a new version of a playbook, however many tries it takes."""

    def post(route: str, **body: str) -> dict:
        def answered() -> dict | None:
            with contextlib.suppress(httpx.HTTPError):
                reply = deployment.api.post(f"/api/catalog/{route}", json=body)
                assert reply.status_code != httpx.codes.UNPROCESSABLE_ENTITY, reply.text
                return reply.raise_for_status().json()
            return None

        return wait_until(answered, f"the server to answer catalog/{route}", timeout=120)

    post("register", content=change(post("resource", path=path)["content"]))


def _catch_at_work(deployment: Deployment, worker: Service) -> None:
    if worker.running:
        _await_briefly(lambda: deployment.database.fetchval(_HOLDS_A_COMMAND, worker.name))


def _await_briefly(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + _BITE_SECONDS
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)


def _revived(process: Child) -> Child:
    if not process.running:
        process.spawn()
    return process


def _leader(deployment: Deployment, chance: random.Random) -> tuple[str, Child]:
    for broker in deployment.brokers:
        _revived(broker).wait_ready()
    role = chance.choice(
        [
            "STREAM.INFO.NOETL_EVENTS",
            "STREAM.INFO.NOETL_COMMANDS",
            "CONSUMER.INFO.NOETL_EVENTS.system-projector-0",
        ]
    )
    name = wait_until(lambda: deployment.jetstream(role)["cluster"].get("leader"), "a leader")
    return role.rpartition(".")[2], next(each for each in deployment.brokers if each.name == name)


@contextmanager
def _frozen(process: Child, at_least_seconds: float) -> Iterator[None]:
    until = time.monotonic() + at_least_seconds
    process.send_signal(signal.SIGSTOP)
    yield
    _sleep_until(until)
    process.send_signal(signal.SIGCONT)


@contextmanager
def _link(deployment: Deployment, chance: random.Random) -> Iterator[tuple[str, list[Proxy]]]:
    # The server's two links carry everything, so they are chosen as often as all the workers'.
    names = sorted(deployment.links)
    [name] = chance.choices(names, [4 if each.startswith("server") else 1 for each in names])
    yield name, deployment.links[name]
    for proxy in deployment.links[name]:
        proxy.mend()


def _sleep_until(moment: float) -> None:
    time.sleep(max(0, moment - time.monotonic()))
