"""The host: what executions share (connections, threads, the policy), and the way to start one."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import TYPE_CHECKING, Self

from syspool_protocol.abi import GuestEvent, Job
from syspool_protocol.nats_access import NatsSecurity
from syspool_worker import spans
from syspool_worker.execution import Delegate, Denial, Execution, Family, RunResult
from syspool_worker.grant import Grant
from syspool_worker.keychain import Keychain
from syspool_worker.plugin_capability import PluginBackend, PluginCapability
from syspool_worker.policy import Policy
from syspool_worker.recorder import Recorder
from syspool_worker.resolver import Resolver
from syspool_worker.sandbox import Module

if TYPE_CHECKING:
    from syspool_worker.broker import Brokers
    from syspool_worker.control_plane import ControlPlane
    from syspool_worker.credential_capability import CredentialCapability
    from syspool_worker.http_capability import HttpCapability
    from syspool_worker.jwt_capability import JwtCapability
    from syspool_worker.queue_capability import QueueCapability

# An execution uses one thread at a time, and only while its guest computes. Threads are made on
# demand, so this is only high enough that no guest ever queues behind a spinning one.
_MAX_THREADS = 4096


class Host:
    """Runs modules under a policy. Use it as an async context manager."""

    def __init__(
        self,
        policy: Policy,
        *,
        resolver: Resolver | None = None,
        nats_url: str | None = None,
        nats_security: NatsSecurity | None = None,
        plugins: PluginBackend | None = None,
        server: "ControlPlane | None" = None,
    ) -> None:
        """Without `nats_url`, a NATS effect must name its own through a credential."""
        self.policy = policy
        self.keychain = Keychain(policy, server)
        self.resolver = resolver
        self.plugins = PluginCapability(plugins)
        self.threads = ThreadPoolExecutor(_MAX_THREADS, thread_name_prefix="syspool-guest")
        self.denials = {"system": 0, "tenant": 0}  # so far, by who owns the playbook
        self._nats_url = nats_url
        self._nats_security = nats_security

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        if "http" in vars(self):
            await self.http.close()
        if "brokers" in vars(self):
            await self.brokers.close()
        await self.keychain.close()
        self.threads.shutdown()

    # httpx and nats-py take longer to import than most playbooks take to run, so each capability
    # is loaded by the first effect that needs it.

    @cached_property
    def http(self) -> "HttpCapability":
        from syspool_worker.http_capability import HttpCapability

        return HttpCapability(self.policy, self.keychain)

    @cached_property
    def jwt(self) -> "JwtCapability":
        from syspool_worker.jwt_capability import JwtCapability

        return JwtCapability()

    @cached_property
    def queue(self) -> "QueueCapability":
        from syspool_worker.queue_capability import QueueCapability

        return QueueCapability(self.brokers)

    @cached_property
    def credential(self) -> "CredentialCapability":
        from syspool_worker.credential_capability import CredentialCapability

        return CredentialCapability(self.policy, self.keychain.tokens)

    @cached_property
    def brokers(self) -> "Brokers":
        from syspool_worker.broker import Brokers

        return Brokers(self.policy, self._nats_url, self._nats_security)

    async def execute(
        self,
        module: Module,
        payload: bytes = b"{}",
        job: Job | None = None,
        *,
        grant: Grant | None = None,
        on_event: Callable[[GuestEvent], None] | None = None,
        on_denial: Callable[[Denial], None] | None = None,
        recorder: Recorder | None = None,
        delegate: Delegate | None = None,
    ) -> RunResult:
        """Run a module to its end, by default under the grant of its owner and the job's tenant.

        `payload` is a JSON object. Whatever the playbook does wrong is a failed result, not an
        exception. `on_event` hears of steps and printed lines, and `on_denial` of what the grant
        refuses, in sub-playbooks too. With `delegate`, the playbooks that the module itself calls
        get their grants from that, instead of being cut down to the module's.
        """
        job = job or Job()
        grant = grant or self.policy.grant_for(module.manifest.path, job.tenant)
        family = Family(on_event, on_denial, delegate)
        execution = Execution(self, module, grant, family, recorder=recorder)
        return await spans.around_execution(execution.run(payload, job), module.manifest, job)
