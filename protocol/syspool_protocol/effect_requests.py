"""The model of each queued capability's requests, for every host that reads them."""

from typing import Any

from pydantic import TypeAdapter

from syspool_protocol import effects
from syspool_protocol.abi import Capability
from syspool_protocol.credential_effects import CredentialRequest
from syspool_protocol.jwt_effects import JwtRequest
from syspool_protocol.plugin_effects import PLUGIN_WRITES, PluginRequest
from syspool_protocol.queue_effects import QueueRequest

REQUEST_TYPES: dict[Capability, TypeAdapter[Any]] = {
    Capability.HTTP: TypeAdapter(effects.HttpRequest),
    Capability.NATS: TypeAdapter(effects.NatsRequest),
    Capability.SUBSCRIPTION: TypeAdapter(effects.SubscriptionRequest),
    Capability.PLAYBOOK: TypeAdapter(effects.PlaybookRequest),
    Capability.JWT: TypeAdapter(JwtRequest),
    Capability.QUEUE: TypeAdapter(QueueRequest),
    Capability.CREDENTIAL: TypeAdapter(CredentialRequest),
    Capability.TIMER: TypeAdapter(effects.TimerRequest),
    Capability.WASM: TypeAdapter(PluginRequest),
    **{capability: TypeAdapter(model) for capability, model in PLUGIN_WRITES.items()},
}
