"""Processors that name a playbook, on the worker's real code."""

import asyncio
import json
import logging

import pytest

from syspool_protocol.queue_backend import Target
from syspool_protocol.queues import Queue
from syspool_server import sleeping_pools
from tests.support.flows import queue_streams
from tests.support.waiting import async_wait_until

pytestmark = pytest.mark.asyncio(loop_scope="module")

IN, OUT = "flow:tg:in:{workspace}:{id}", "flow:tg:out:{workspace}:{id}"
SERVICE = {"request": "request:tg:ask:{workspace}", "response": "response:tg:ask:{workspace}"}
ECHO = "{kind: noop, result: '{{ message }}'}"
PICKY = "{kind: python, input: {n: '{{ message }}'}, code: 'result = 10 // n'}"


def one_way(path, **fields):
    processor = {"playbook": path, "input": IN, "output": OUT, **fields}
    return {"flow": {"work:{id}": processor}, "interfaces": {"in": IN, "out": OUT}}


def service(path):
    return {"class": {"ask:{class}": {"playbook": path, **SERVICE}}, "interfaces": {"ask": SERVICE}}


async def start(rig, path, tool, shape=one_way, **fields):
    await rig.register(path, tool)
    await rig.put("a", shape(path, **fields))
    await rig.run("start", "a", "1")


async def try_send(rig, message, interface="in", **fields):
    return await rig.server.try_post(
        "flows/send", workspace="a", flow_id="1", interface=interface, message=message, **fields
    )


async def send(rig, message, interface="in", **fields):
    reply = await try_send(rig, message, interface, **fields)
    assert reply.is_success, reply.text
    return json.loads(reply.json()["answer"] or "null")


async def outputs(rig, at_least):
    async def read():
        reply = await rig.server.post(
            "flows/read", workspace="a", flow_id="1", interface="out", limit=1000
        )
        found = [json.loads(each["message"]) for each in reply["messages"]]
        return found if len(found) >= at_least else None

    return await async_wait_until(read, f"{at_least} outputs")


async def consumer(rig, queue_id="flow:tg:in:a:1"):
    [info] = await rig.broker.jetstream().consumers_info(
        await rig.backend.stream_of(Queue(queue_id))
    )
    return info


def runs(metrics):
    labels = {"kind": "processor", "outcome": "completed"}
    return metrics.registry.get_sample_value("syspool_worker_execution_seconds_count", labels) or 0


async def test_messages_wait_for_a_worker_and_keep_their_order_and_their_digits(rig):
    tool = "{kind: noop, result: ['{{ settings.mark }}', '{{ message }}']}"
    await start(rig, "p/mark", tool, settings={"mark": "{id}!"})
    for message in ("plain {{ text }}", '{"n": 12345678901234567890123}', '"7"', "\ufeff7", ""):
        await send(rig, message)
    async with rig.worker():
        assert await outputs(rig, 5) == [
            ["1!", "plain {{ text }}"],
            ["1!", {"n": 12345678901234567890123}],
            ["1!", "7"],
            ["1!", 7],
            ["1!", ""],
        ]


async def test_replicas_compete_and_other_processors_get_a_copy(rig):
    await rig.register("p/echo", ECHO)
    plan = one_way("p/echo")
    plan["flow"]["twin:{id}"] = plan["flow"]["work:{id}"]
    await rig.put("a", plan)
    await rig.run("start", "a", "1")

    async def all_are_pulling():
        stream = await rig.backend.stream_of(Queue("flow:tg:in:a:1"))
        consumers = await rig.broker.jetstream().consumers_info(stream)
        return [each.num_waiting for each in consumers] == [2, 2]

    async with rig.worker() as first, rig.worker() as second:
        await async_wait_until(all_are_pulling)
        await asyncio.gather(*(send(rig, str(number)) for number in range(20)))
        assert sorted(await outputs(rig, 40)) == sorted([*range(20)] * 2)
    assert runs(first) + runs(second) == 40 and runs(first) and runs(second)


async def test_a_message_that_a_dead_worker_had_comes_again_and_its_output_is_not_doubled(rig):
    await start(rig, "p/echo", ECHO)
    await send(rig, "1")
    info = await consumer(rig)
    reader = await rig.broker.jetstream().pull_subscribe_bind(info.name, info.stream_name)
    [taken] = await reader.fetch(1)
    *_, sequence, _, stored_at, _ = taken.reply.split(".")
    sent_before_death = {"Nats-Msg-Id": f"{info.name}:{sequence}:{stored_at}"}
    await rig.backend.send(Queue("flow:tg:out:a:1"), b"1", sent_before_death)
    await taken.nak()
    async with rig.worker() as metrics:
        await send(rig, "2", output="out")
    assert (runs(metrics), await outputs(rig, 2)) == (2, [1, 2])


async def test_a_poison_message_blocks_nothing_and_is_set_aside(rig, monkeypatch):
    monkeypatch.setattr("syspool_worker.processor._MAX_REDELIVERY_SECONDS", 0.05)
    await start(rig, "p/picky", PICKY)

    async def set_aside():
        return (await rig.server.post("flows/set-aside", workspace="a"))["messages"]

    async with rig.worker():
        await send(rig, "0")
        assert await send(rig, "5", output="out") == 2
        [poison] = await async_wait_until(set_aside)
    assert (poison["processor"], poison["message"]) == ("work:1", "0")
    assert "ZeroDivisionError" in poison["error"]
    info = await consumer(rig)
    assert (info.delivered.consumer_seq, info.num_ack_pending) == (6, 0)
    assert (await rig.server.post("flows/set-aside", workspace="b"))["messages"] == []


async def test_a_service_answers_each_caller_and_tells_it_of_a_failure(rig):
    await start(rig, "p/picky", PICKY, service)
    async with rig.worker():
        answers = await asyncio.gather(*(send(rig, str(n), "ask") for n in range(1, 11)))
        failure = await try_send(rig, "0", "ask")
    assert answers == [10 // n for n in range(1, 11)]
    assert failure.status_code == 502 and "ZeroDivisionError" in failure.text


async def test_a_new_version_takes_over_and_a_restart_under_one_id_works_at_once(rig):
    async with rig.worker():
        await start(rig, "p/version", "{kind: noop, result: 1}", service)
        assert await send(rig, "?", "ask") == 1
        await rig.register("p/version", "{kind: noop, result: 2}")

        async def is_new():
            return await send(rig, "?", "ask") == 2

        await async_wait_until(is_new)
        for _ in range(3):
            assert (await rig.run("stop", "a", "1"))["warnings"] == []
            await rig.run("start", "a", "1")
            assert await is_new()


async def test_a_processor_lets_go_when_its_flow_begins_to_stop(rig):
    async def pulls(count):
        return (await consumer(rig)).num_waiting == count

    await start(rig, "p/echo", ECHO)
    async with rig.worker():
        await async_wait_until(lambda: pulls(1))
        stopping = await (await rig.order("stop", "a", "1")).deliver_until("fence")
        await async_wait_until(lambda: pulls(0))
        assert (await try_send(rig, "late")).status_code == 409
        await stopping.resume()


async def test_a_consumer_reports_a_missing_queue_and_never_creates_it(rig, caplog):
    await start(rig, "p/echo", ECHO)
    stream = await rig.backend.stream_of(Queue("flow:tg:in:a:1"))
    await rig.broker.jetstream().delete_stream(stream)
    missing = "the queue flow:tg:in:a:1 does not exist"
    caplog.set_level(logging.WARNING)
    async with rig.worker():
        await async_wait_until(lambda: missing in str([vars(each) for each in caplog.records]))
        assert missing in (await try_send(rig, "1")).text
        assert await rig.queues() == ["flow:tg:out:a:1"]
        await rig.run("repair")
        assert await send(rig, "1", output="out") == 1


@pytest.mark.parametrize(
    ("tool", "denial"),
    [
        ("{kind: queue, operation: send, queue: 'flow:tg:other', data: 1}", "here are: request"),
        ("{kind: queue, operation: call, service: other, data: 1}", "'other-request' is denied"),
        ("{kind: queue, operation: delete, queue: request}", "only system/ playbooks"),
        (
            f"{{kind: nats, operation: js_publish, subject: {Queue('flow:tg:other').subject}}}",
            "is denied",
        ),
    ],
)
async def test_a_processor_reaches_no_queue_but_its_own(rig, tool, denial):
    await rig.backend.create(Target(Queue("flow:tg:other")))
    await start(rig, "p/nosy", tool, service)
    async with rig.worker():
        assert denial in (await try_send(rig, "1", "ask")).json()["detail"]["message"]


async def test_a_processor_may_send_to_its_other_queues_and_give_no_result(rig):
    tool = (
        "[{kind: queue, operation: send, queue: side, data: '{{ message }}'},"
        " {kind: noop, result: null}]"
    )
    await start(rig, "p/side", tool, side=OUT)
    async with rig.worker() as metrics:
        await send(rig, '"7"')
        await async_wait_until(lambda: runs(metrics))
    assert await outputs(rig, 1) == ["7"]


async def test_a_tenants_queue_ids_are_its_own_whatever_it_writes(rig):
    await rig.server.sql.execute("insert into noetl.tenant values ('acme'), ('globex')")
    theirs = {"flow": {"p:{id}": {"input": "flow:tg:in:globex:1", "output": "flow:tg:platform"}}}
    await rig.backend.create(Target(Queue("flow:tg:platform")))
    await rig.put("acme", theirs | {"interfaces": {"in": "flow:tg:in:globex:1"}})
    await rig.put("globex", {"flow": {}, "interfaces": {"in": IN}})
    for workspace in ("acme", "globex"):
        await rig.run("start", workspace, "1")
    address = {"flow_id": "1", "interface": "in"}
    await rig.server.post("flows/send", workspace="globex", message="secret", **address)

    assert (await rig.server.post("flows/read", workspace="acme", **address))["messages"] == []
    for after, status in [(2**63 - 1, 200), (-2, 422)]:
        read = await rig.server.try_post("flows/read", workspace="acme", after=after, **address)
        assert read.status_code == status, read.text
    metadata = [stream["config"]["metadata"] for stream in await queue_streams(rig.broker)]
    assert sorted((m["syspool.queue"], m.get("syspool.tenant", "")) for m in metadata) == [
        ("flow:tg:in:globex:1", "acme"),
        ("flow:tg:in:globex:1", "globex"),
        ("flow:tg:platform", ""),
        ("flow:tg:platform", "acme"),
    ]


async def test_bad_sends_are_refused(rig):
    await start(rig, "p/echo", ECHO)
    assert "it has: in, out" in (await try_send(rig, "1", "nope")).text
    assert (await try_send(rig, "x" * 9 * 2**20)).status_code == 413
    unanswered = await try_send(rig, "1", output="out", timeout_seconds=0.01)
    assert unanswered.status_code == 504 and "was sent" in unanswered.text


async def test_a_waiting_message_wakes_the_processors_pool(rig, monkeypatch):
    monkeypatch.setattr(sleeping_pools, "ASLEEP_AFTER_SECONDS", 0)
    jetstream = rig.broker.jetstream()
    await start(rig, "a/echo", ECHO)
    await jetstream.purge_stream("NOETL_COMMANDS")
    assert (await try_send(rig, "hello")).is_success

    async def lag():
        consumer = await jetstream.consumer_info("NOETL_COMMANDS", "noetl_worker_pool_shared")
        return consumer.num_pending

    assert await async_wait_until(lag) == 1
