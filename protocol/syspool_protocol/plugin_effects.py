"""The requests of the `wasm` tool, and of the plug-ins that it calls."""

from typing import ClassVar

from pydantic import Field

from syspool_protocol.abi import Capability
from syspool_protocol.effects import PlaybookRequest, Request
from syspool_protocol.plugin_wire import MOST_VERSION, Key
from syspool_protocol.wire import Name


class PluginRequest(PlaybookRequest):
    """The frame's body is the plug-in's input. `{output_b64, flush}` goes into `value`."""

    path: Key
    version: int = Field(1, ge=0, le=MOST_VERSION)
    entry: str = Field("run", max_length=512)


class PluginWrite(Request):
    """A call of one of a plug-in's imports. The frame's body is its buffer."""

    capability: ClassVar[Capability]


class EventPublish(PluginWrite):
    capability = Capability.EVENT_PUBLISH


class ResultPut(PluginWrite):
    capability = Capability.RESULT_PUT
    key: Name


class ObjectPut(PluginWrite):
    capability = Capability.OBJECT_PUT
    key: Key


PLUGIN_WRITES: dict[Capability, type[PluginWrite]] = {
    model.capability: model for model in (EventPublish, ResultPut, ObjectPut)
}
