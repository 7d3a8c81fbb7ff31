"""Which queues a start makes and a stop deletes, and what both write to the config."""

import asyncio
import json

import pytest
from nats.js.api import StorageType

from syspool_protocol.config_wire import CHANGED_SUBJECT
from syspool_protocol.queue_backend import QueueError, Target
from syspool_protocol.queues import Queue
from syspool_worker.errors import EffectFailed
from tests.support.flows import blueprint, queue_id, queue_streams

pytestmark = pytest.mark.asyncio(loop_scope="module")

OWN = "flow:tg:own:{workspace}:{id}"


async def test_each_scope_of_queue_goes_with_its_last_flow(rig):
    scopes = [OWN, "flow:tg:class:{class}", "request:tg:space:{workspace}", "flow:tg:literal"]
    for workspace in "ab":
        await rig.put(workspace, blueprint(*scopes))
    for workspace, flow_id in ("a1", "a2", "b1"):
        await rig.run("start", workspace, flow_id)

    assert (await rig.run("stop", "a", "1"))["deleted"] == ["flow:tg:own:a:1"]
    assert (await rig.run("stop", "a", "2"))["deleted"] == ["flow:tg:own:a:2", "request:tg:space:a"]
    assert await rig.queues() == [
        "flow:tg:class:plan",
        "flow:tg:literal",
        "flow:tg:own:b:1",
        "request:tg:space:b",
    ]
    await rig.run("stop", "b", "1")
    assert await rig.queues() == ["flow:tg:literal"]
    assert await rig.server.sql.fetchval("select count(*) from noetl.flow_hold") == 0


async def test_persistent_queues_are_on_disk_and_the_others_are_not(rig):
    on_disk = ["persistent://tg/flow/x", "flow:tg:x", "unsaid:x"]
    others = ["non-persistent://tg/flow/x", "request:tg:x", "response:tg:x", "notify:tg:x"]
    await rig.put("a", blueprint(*on_disk, interfaces={queue: queue for queue in others}))
    await rig.run("start", "a", "1")
    storage = {queue_id(s): s["config"]["storage"] for s in await queue_streams(rig.broker)}
    assert storage == dict.fromkeys(on_disk, "file") | dict.fromkeys(others, "memory")


async def test_ids_that_look_alike_get_a_stream_each(rig):
    ids = [
        "a.b",
        "a:b",
        "a b",
        "a_b",
        "a-b",
        "A.B",
        "a/b",
        "*",
        ">",
        "a.*",
        "é",
        "e\u0301",
        "x" * 500,
    ]
    await rig.put("a", blueprint(OWN))
    for flow_id in ids:
        await rig.run("start", "a", flow_id)
    assert await rig.queues() == sorted(f"flow:tg:own:a:{flow_id}" for flow_id in ids)


async def test_a_queue_that_was_there_before_is_used_and_never_deleted(rig):
    librarian = Queue("request:tg:librarian:a")
    await rig.backend.create(Target(librarian))
    await rig.put("a", blueprint("request:tg:librarian:{workspace}", OWN))
    await rig.run("start", "a", "1")
    # Not even if it is the flows' repair that brings it back.
    await rig.backend.delete(Target(librarian))
    await rig.run("repair")
    await rig.run("stop", "a", "1")
    assert await rig.queues() == [librarian.id]


async def test_a_copy_of_a_deleted_queue_is_somebody_elses(rig):
    await rig.put("a", blueprint(OWN))
    await rig.run("start", "a", "1")
    [stream] = await queue_streams(rig.broker)
    await rig.run("stop", "a", "1")
    config = stream["config"]
    await rig.broker.request(f"$JS.API.STREAM.CREATE.{config['name']}", json.dumps(config).encode())

    for verb in ("start", "stop", "repair"):
        await rig.run(verb, "a", "1")
    assert await rig.queues() == ["flow:tg:own:a:1"]


@pytest.mark.parametrize("starts", ["12", "21"])
@pytest.mark.parametrize("stops", ["12", "21"])
async def test_a_queue_that_any_flow_names_literally_stays(rig, starts, stops):
    await rig.put("a", blueprint(OWN), name="1")
    await rig.put("a", blueprint("flow:tg:own:a:1"), name="2")
    for flow_id in starts:
        await rig.run("start", "a", flow_id, blueprint=flow_id)
    for flow_id in stops:
        await rig.run("stop", "a", flow_id)
    assert await rig.queues() == ["flow:tg:own:a:1"]


async def test_a_flow_owns_what_it_started_with_whatever_becomes_of_its_blueprint(rig):
    await rig.put("a", blueprint(OWN))
    await rig.run("start", "a", "1")
    await rig.put("a", blueprint("flow:tg:own:{workspace}:2", "flow:tg:new:{workspace}:{id}"))
    await rig.run("start", "a", "2")
    await rig.run("stop", "a", "1")
    assert await rig.queues() == ["flow:tg:new:a:2", "flow:tg:own:a:2"]

    await rig.server.post("blueprints/delete", workspace="a", name="plan")
    await rig.run("stop", "a", "2")
    assert (await rig.queues(), await rig.flows()) == ([], {})


async def test_two_workspaces_cannot_come_to_one_queue_by_concatenation(rig):
    for workspace in ("a-b", "a"):
        await rig.put(workspace, blueprint("flow:tg:{workspace}-{id}", OWN))
    await rig.run("start", "a-b", "c")
    refused = await rig.attempt("start", "a", "b-c")
    assert "flow:tg:a-b-c is that of the workspace 'a-b'" in refused.error
    assert await rig.queues() == ["flow:tg:a-b-c", "flow:tg:own:a-b:c"]


async def test_a_second_start_and_an_unknown_stop_are_errors(rig):
    await rig.put("a", blueprint(OWN))
    await rig.run("start", "a", "1")
    assert "already exists" in (await rig.attempt("start", "a", "1")).error
    assert "has no flow '2'" in (await rig.attempt("stop", "a", "2")).error
    assert (await rig.queues(), await rig.flows()) == (["flow:tg:own:a:1"], {"a/1": "running"})


@pytest.mark.parametrize(
    ("workspace", "stored", "cause"),
    [
        ("a", blueprint(OWN, "flow:tg:{typo}"), "unknown variable {typo}"),
        ("a", '{"flow": ', "invalid YAML"),
        ("a", [1], "a blueprint must be a mapping"),
        ("a", {"flow": {"p:{id}": {"input": OWN, "playbook": "no/such"}}}, "no entry with path"),
        ("a", blueprint("flow:tg:{workspace}" + "{id}" * 250), "is longer than 1024 bytes"),
        ("__template__", blueprint(OWN), "workspace: Value error, a workspace that starts with _"),
    ],
)
async def test_a_start_checks_what_was_stored_unchecked(rig, workspace, stored, cause):
    await rig.put(workspace, stored)
    assert cause in (await rig.attempt("start", workspace, "first")).error
    assert (await rig.queues(), await rig.flows(), await rig.config(workspace)) == ([], {}, {})


async def test_a_start_that_fails_half_way_leaves_no_orphan(rig):
    on_disk_by_mistake = Queue("request:tg:z:a")
    await rig.broker.jetstream().add_stream(
        name="theirs",
        subjects=[on_disk_by_mistake.subject],
        storage=StorageType.FILE,
        metadata={"syspool.queue": on_disk_by_mistake.id},
    )
    await rig.put("a", blueprint(OWN, "flow:tg:space:{workspace}"), name="other")
    await rig.run("start", "a", "other", blueprint="other")
    before = await rig.queues()
    await rig.put("a", blueprint(OWN, "flow:tg:space:{workspace}", "request:tg:z:{workspace}"))

    assert "storage is file and not memory" in (await rig.attempt("start", "a", "1")).error
    assert (await rig.queues(), await rig.flows()) == (before, {"a/other": "running"})


async def test_a_queue_that_will_not_go_does_not_hold_up_the_stop(rig):
    async def refuse_deletes(effect):
        if effect == "delete":
            raise EffectFailed("queue", "REJECTED", "the disk is read-only")

    await rig.put("a", blueprint(OWN))
    await rig.run("start", "a", "1")
    ended = await (await rig.order("stop", "a", "1")).deliver(refuse_deletes)
    assert json.loads(ended.result)["warnings"] == [
        "flow:tg:own:a:1 was not deleted: the disk is read-only"
    ]
    assert (await rig.queues(), await rig.flows()) == (["flow:tg:own:a:1"], {})
    await rig.run("repair")
    assert await rig.queues() == []


async def test_a_stop_waits_for_a_reader_to_let_go(rig):
    await rig.put("a", blueprint(OWN))
    await rig.run("start", "a", "1")
    jetstream = rig.broker.jetstream()
    reader = await jetstream.pull_subscribe(Queue("flow:tg:own:a:1").subject, "external")
    await rig.backend.send(Queue("flow:tg:own:a:1"), b"in hand", {})
    [message] = await reader.fetch(1)
    queues_at_each_try = []

    async def let_go_at_the_second_try(effect):
        if effect == "delete":
            queues_at_each_try.append(len(await rig.queues()))
            if len(queues_at_each_try) == 2:
                await message.ack_sync()

    assert (await (await rig.order("stop", "a", "1")).deliver(let_go_at_the_second_try)).ok
    assert (queues_at_each_try, await rig.queues()) == ([1, 1], [])


async def test_external_processors_get_a_notice_and_an_entry_in_trustgraphs_shape(rig):
    types = {"parameter-type": {"pixels": json.dumps({"type": "integer", "default": 128})}}
    await rig.server.post("config/put", workspace="a", values=types)
    resizer = {"topics": {"input": OWN}, "parameters": {"size": "{width}"}}
    shipped_shape = {
        "description": "Thumbnails",
        "blueprint": {},
        "parameters": {"width": {"type": "pixels", "order": 1}},
        "flow": {"resizer:{id}": resizer},
        "interfaces": {"photos": {"flow": OWN}},
    }
    await rig.put("a", json.dumps(shipped_shape))
    notices = await rig.broker.subscribe(CHANGED_SUBJECT)
    await rig.broker.flush()

    async def await_notice():
        while "processor:resizer" not in json.loads((await notices.next_msg(30)).data)["changes"]:
            pass

    await rig.run("start", "a", "1")
    await await_notice()
    record = {
        "description": "Thumbnails",
        "blueprint-name": "plan",
        "interfaces": {"photos": {"flow": "flow:tg:own:a:1"}},
        "parameters": {"width": "128"},
    }
    entry = {"topics": {"input": "flow:tg:own:a:1"}, "parameters": {"size": "128"}}
    assert await rig.config("a") == {"flow/1": record, "processor:resizer/1": entry}

    stopping = await (await rig.order("stop", "a", "1")).deliver_until("delete")
    await await_notice()
    assert await rig.config("a") == {"flow/1": record | {"status": "stopping"}}
    assert await rig.queues() == ["flow:tg:own:a:1"]
    await stopping.resume()
    assert await rig.config("a") == {}


async def test_a_shared_processor_is_the_oldest_flows_and_goes_with_the_last(rig):
    await rig.put("a", {"class": {"model:{class}": {"settings": {"for": "{id}"}}}})
    await rig.run("start", "a", "1")
    [warning] = (await rig.run("start", "a", "2"))["warnings"]
    assert "model:plan is shared with the flow '1'" in warning
    assert (await rig.config("a"))["processor:model/plan"]["parameters"] == {"for": "1"}
    await rig.run("stop", "a", "1")
    assert (await rig.config("a"))["processor:model/plan"]["parameters"] == {"for": "2"}
    await rig.run("stop", "a", "2")
    assert await rig.config("a") == {}


async def test_a_changed_parameter_type_counts_from_the_next_start(rig):
    await rig.put("a", blueprint(OWN, parameters={"size": "pixels"}))
    for flow_id in "12":
        types = {"parameter-type": {"pixels": {"default": int(flow_id)}}}
        await rig.server.post("config/put", workspace="a", values=types)
        await rig.run("start", "a", flow_id)
        assert (await rig.config("a"))[f"flow/{flow_id}"]["parameters"] == {"size": flow_id}


async def test_a_slow_start_delays_neither_the_config_nor_another_flow(rig):
    await rig.put("a", blueprint(OWN))
    slow = await (await rig.order("start", "a", "1")).deliver_until("create")
    await rig.put("a", blueprint(OWN), name="written meanwhile")
    await rig.run("start", "a", "2")
    assert list(await rig.config("a")) == ["flow/2", "processor:work/2"]
    assert await rig.flows() == {"a/1": "starting", "a/2": "running"}
    assert (await slow.resume()).ok


async def test_flows_are_listed_in_pages(rig):
    await rig.put("a", blueprint())
    await asyncio.gather(*(rig.run("start", "a", flow_id) for flow_id in "123"))
    first = await rig.server.post("flows/list", limit=2)
    second = await rig.server.post("flows/list", limit=2, after=first["next"])
    assert [flow["flow_id"] for flow in first["flows"] + second["flows"]] == ["1", "2", "3"]
    assert second["next"] is None


async def test_the_back_end_is_idempotent(rig):
    queue = Queue("flow:tg:direct")
    subscription = Target(queue, "reader")
    with pytest.raises(QueueError, match="flow:tg:direct does not exist"):
        await rig.backend.create(subscription)
    for target in (Target(queue), subscription):
        assert not await rig.backend.exists(target)
        assert [(await rig.backend.create(target)).created for _ in "12"] == [True, False]
        assert not (await rig.backend.ensure(target)).created
        assert await rig.backend.exists(target)
    assert not await rig.backend.delete(Target(queue, generation=7))
    for target in (subscription, Target(queue)):
        assert [await rig.backend.delete(target) for _ in "12"] == [True, False]


async def test_ensure_takes_a_queue_that_create_refuses(rig):
    target = Target(Queue("request:tg:direct"))
    await rig.broker.jetstream().add_stream(name="theirs", subjects=[target.queue.subject])
    assert not (await rig.backend.ensure(target)).created
    with pytest.raises(QueueError, match="whose storage is file and not memory"):
        await rig.backend.create(target)
    await rig.broker.jetstream().delete_stream("theirs")
