"""The `nats` operations that are requests with a reply: on streams, consumers and buckets."""

import asyncio
from fnmatch import fnmatchcase
from typing import Any

import nats.errors
import nats.js.errors
import orjson
from nats.aio.client import Client
from nats.js import JetStreamContext
from nats.js.kv import KeyValue

from syspool_protocol.effects import (
    NatsEnsureConsumer,
    NatsEnsureStream,
    NatsGetMessage,
    NatsKey,
    NatsKeys,
    NatsStreamInfo,
    Outcome,
)
from syspool_protocol.subjects import SUBJECTS_OVERLAP
from syspool_worker import broker_guards as guards
from syspool_worker.bodies import as_utf8
from syspool_worker.broker import TIMEOUT_SECONDS, Broker
from syspool_worker.errors import BrokerUnavailable, Denied, EffectFailed, InvalidRequest
from syspool_worker.grant import Grant

_Ensure = NatsEnsureStream | NatsEnsureConsumer
Lookup = NatsGetMessage | NatsStreamInfo | _Ensure | NatsKey | NatsKeys


async def perform(broker: Broker, request: Lookup, body: bytes, grant: Grant) -> Outcome:
    name = _check(request, grant)
    link = await broker.link()
    _check_size(body, link.client)
    jetstream = link.client.jetstream()
    try:
        async with asyncio.timeout(TIMEOUT_SECONDS):
            match request:
                case NatsGetMessage():
                    return await _get_message(jetstream, request)
                case NatsStreamInfo():
                    return await _stream_info(jetstream, request)
                case NatsEnsureStream() | NatsEnsureConsumer():
                    return await _ensure(link.client, request)
                case NatsKey():
                    return await _key(await jetstream.key_value(request.bucket), request, body)
                case NatsKeys():
                    return await _keys(await jetstream.key_value(request.bucket), request)
    except nats.js.errors.NotFoundError as error:
        message = f"{request.operation} on {name}: {error.description or 'not found'}"
        raise EffectFailed("nats", "NOT_FOUND", message) from None
    except nats.js.errors.APIError as error:
        message = f"{request.operation} on {name}: {error.description or 'JetStream is away'}"
        if error.err_code == SUBJECTS_OVERLAP:
            raise EffectFailed("nats", "SUBJECTS_TAKEN", message) from None
        if error.code == 400:
            raise EffectFailed("nats", "REJECTED", message) from None
        raise EffectFailed("nats", "STREAM_UNAVAILABLE", message, retryable=True) from None
    except (TimeoutError, nats.errors.Error):
        if not link.is_up:
            raise BrokerUnavailable from None
        message = f"{request.operation} on {name} got no answer"
        raise EffectFailed("timeout", "TIMEOUT", message, retryable=True) from None


def _check(request: Lookup, grant: Grant) -> str:
    """Check the arguments, and name their target for messages."""
    if isinstance(request, NatsKey | NatsKeys):
        guards.check_bucket(request.bucket, grant)
        if isinstance(request, NatsKey):
            guards.check_key(request.key)
        return f"the bucket {request.bucket}"
    if isinstance(request, _Ensure) and not grant.is_system:
        # A stream can be made to listen to any subject, or to copy any other stream.
        raise Denied(request.operation, "only system/ playbooks create streams and consumers")
    guards.check_stream(request.stream, grant)
    if isinstance(request, NatsEnsureConsumer):
        guards.check_name("consumer", request.consumer)
    if isinstance(request, NatsGetMessage):
        if request.seq is None and request.subject is None and not request.last:
            raise InvalidRequest("js_get_msg needs seq, subject or last: true")
        if len(request.subject or "") > guards.MAX_SUBJECT_BYTES:
            raise InvalidRequest("the subject is too long", "INVALID_SUBJECT")
    return f"the stream {request.stream}"


def _check_size(body: bytes, client: Client) -> None:
    if len(body) > client.max_payload:
        kind, code, message, _ = guards.too_large(len(body), client.max_payload)
        raise EffectFailed(kind, code, message)


def _success(**fields: Any) -> dict[str, Any]:
    return {"status": "success", **fields}


async def _get_message(jetstream: JetStreamContext, request: NatsGetMessage) -> Outcome:
    if request.seq is not None:
        message = await jetstream.get_msg(request.stream, seq=request.seq)
    else:
        message = await jetstream.get_msg(request.stream, subject=request.subject or ">")
    result = _success(stream=request.stream, subject=message.subject, seq=message.seq)
    return Outcome(result, into=("data",), bodies=(as_utf8(message.data or b""),))


async def _stream_info(jetstream: JetStreamContext, request: NatsStreamInfo) -> Outcome:
    info = await jetstream.stream_info(request.stream)
    config_fields = ("name", "subjects", "max_msgs", "max_bytes")
    state_fields = ("messages", "bytes", "first_seq", "last_seq", "consumer_count")
    config = {name: getattr(info.config, name) for name in config_fields}
    state = {name: getattr(info.state, name) for name in state_fields}
    return Outcome(_success(stream=request.stream, config=config, state=state))


async def _ensure(client: Client, request: _Ensure) -> Outcome:
    """Leave alone what exists, since an operator may have tuned it."""
    creation: dict[str, Any]
    if isinstance(request, NatsEnsureStream):
        kind, name = "STREAM", request.stream
        creation = request.config | {"name": request.stream}
    else:
        kind, name = "CONSUMER", f"{request.stream}.{request.consumer}"
        config = request.config | {"name": request.consumer, "durable_name": request.consumer}
        creation = {"stream_name": request.stream, "config": config, "action": "create"}
    try:
        await _call_api(client, f"{kind}.INFO.{name}", {})
    except nats.js.errors.NotFoundError:
        await _call_api(client, f"{kind}.CREATE.{name}", creation)
        return Outcome(_success(created=True))
    return Outcome(_success(created=False))


async def _call_api(client: Client, operation: str, request: dict[str, Any]) -> None:
    """Without nats-py's models, which would drop in silence the settings that they do not know."""
    try:
        body = orjson.dumps(request)
    except orjson.JSONEncodeError as error:
        raise InvalidRequest(f"the config cannot be sent: {error}") from None
    _check_size(body, client)
    reply = await client.request(f"$JS.API.{operation}", body, TIMEOUT_SECONDS)
    if refusal := orjson.loads(reply.data).get("error"):
        nats.js.errors.APIError.from_error(refusal)


async def _key(bucket: KeyValue, request: NatsKey, value: bytes) -> Outcome:
    result = _success(bucket=request.bucket, key=request.key)
    match request.operation:
        case "kv_get":
            try:
                entry = await bucket.get(request.key)
            except nats.js.errors.KeyNotFoundError:
                return Outcome(result | {"status": "not_found", "value": None})
            return Outcome(result, into=("value",), bodies=(as_utf8(entry.value or b""),))
        case "kv_put":
            result["revision"] = await bucket.put(request.key, value)
        case "kv_delete":
            await bucket.delete(request.key)
        case "kv_purge":
            await bucket.purge(request.key)
    return Outcome(result)


async def _keys(bucket: KeyValue, request: NatsKeys) -> Outcome:
    try:
        keys = await bucket.keys()
    except nats.js.errors.NoKeysError:
        keys = []
    keys = sorted(key for key in keys if fnmatchcase(key, request.pattern or "*"))
    return Outcome(_success(bucket=request.bucket, keys=keys, count=len(keys)))
