"""`js_ensure_stream` and `js_ensure_consumer`."""


async def test_what_is_missing_is_created_and_what_exists_is_left_alone(new_execution, jetstream):
    call = new_execution().call
    for limit, created in [(5, True), (9, False)]:
        config = {"subjects": ["s.>"], "max_msgs": limit}
        stream = await call("js_ensure_stream", stream="S", config=config)
        config = {"ack_policy": "explicit", "max_deliver": limit}
        consumer = await call("js_ensure_consumer", stream="S", consumer="c", config=config)
        assert stream.result["created"] is consumer.result["created"] is created
    assert (await jetstream.stream_info("S")).config.max_msgs == 5
    assert (await jetstream.consumer_info("S", "c")).config.max_deliver == 5

    for operation, fields, code in [
        ("js_ensure_stream", {"stream": "T", "config": {"subjects": ["s.x"]}}, "SUBJECTS_TAKEN"),
        ("js_ensure_stream", {"stream": "T", "config": {"max_msgs": "many"}}, "REJECTED"),
        ("js_ensure_stream", {"stream": "T", "config": {"max_msgs": 2**70}}, "INVALID_REQUEST"),
        ("js_ensure_stream", {"stream": "T", "config": {"x": "x" * 2**21}}, "MESSAGE_TOO_LARGE"),
        ("js_ensure_stream", {"stream": "T.x"}, "INVALID_REQUEST"),
        ("js_ensure_consumer", {"stream": "S", "consumer": "c.>"}, "INVALID_REQUEST"),
        ("js_ensure_consumer", {"stream": "T", "consumer": "c"}, "NOT_FOUND"),
    ]:
        assert (await call(operation, **fields)).error.code == code, fields


async def test_only_system_playbooks_may(new_execution, jetstream):
    call = new_execution("acme/job").call
    stream = await call("js_ensure_stream", stream="tenant-acme--own")
    consumer = await call("js_ensure_consumer", stream="tenant-acme--own", consumer="c")
    assert stream.error.code == consumer.error.code == "DENIED"
    assert await jetstream.streams_info() == []
