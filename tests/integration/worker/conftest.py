import asyncio
import itertools

import nats
import pytest
from pydantic import TypeAdapter

from syspool_protocol import effects
from syspool_protocol.effects import Outcome
from syspool_worker import Policy
from syspool_worker.broker import Brokers
from syspool_worker.broker_session import BrokerSession
from syspool_worker.errors import EffectFailed

REQUESTS = TypeAdapter(effects.NatsRequest | effects.SubscriptionRequest)


class Effects:
    """The broker effects of one execution, asked for as a guest would."""

    def __init__(self, brokers, grant):
        self.session = BrokerSession(brokers, grant, self._finish)
        self._ids = itertools.count()
        self._waiting = {}

    def _finish(self, effect_id, _started, outcome):
        self._waiting.pop(effect_id).set_result(outcome)

    def publish(self, subject, body=b"{}", **fields) -> asyncio.Future[Outcome]:
        effect_id = next(self._ids)
        outcome = self._waiting[effect_id] = asyncio.get_running_loop().create_future()
        request = effects.NatsPublish(operation="js_publish", subject=subject, **fields)
        self.session.publish(effect_id, 0, request, body)
        return outcome

    async def call(self, operation, body=b"", **fields) -> Outcome:
        request = REQUESTS.validate_python({"operation": operation, **fields})
        try:
            return await self.session.perform(request, body)
        except EffectFailed as failure:
            return Outcome(error=failure.error)


@pytest.fixture
async def jetstream(nats_url):
    client = await nats.connect(nats_url, reconnect_time_wait=0.05, max_reconnect_attempts=-1)
    yield client.jetstream()
    await client.close()


@pytest.fixture
async def new_execution(nats_url):
    """Makes the `Effects` of a playbook at the given path. All share one connection."""
    policy = Policy.from_env({"NOETL_KEYCHAIN_ENV_VARS": "OTHER_NATS", "OTHER_NATS": nats_url})
    brokers = Brokers(policy, nats_url)
    made = []

    def make(path="system/test"):
        made.append(Effects(brokers, policy.grant_for(path)))
        return made[-1]

    yield make
    for execution in made:
        await execution.session.close(True, None)
    await brokers.close()
