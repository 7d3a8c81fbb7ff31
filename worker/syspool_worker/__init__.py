"""The sandbox that runs compiled playbooks, and the worker process around it.

To run one module with no server:

    policy = Policy.from_env(os.environ, allow_http=["https://shop.example"], local=True)
    async with Host(policy) as host:
        ended = await host.execute(Module(wasm), b'{"floor": 5}')

To script its effects instead, drive an `Instance`: `run`, then `resume` until its answer is final.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from syspool_worker.divergence import Divergence, find_divergence, find_mismatch
from syspool_worker.errors import BadSetting, CapabilityDenied, PlaybookNotFound
from syspool_worker.execution import RunResult
from syspool_worker.grant import Grant, Limits
from syspool_worker.host import Host
from syspool_worker.plugin_files import PluginFiles
from syspool_worker.policy import Policy
from syspool_worker.replay import Recording
from syspool_worker.resolver import Resolved, Resolver
from syspool_worker.sandbox import Instance, Module, Request, Turn

if TYPE_CHECKING:
    from syspool_worker.bootstrap_file import BootstrapFile
    from syspool_worker.needs import needs_of
    from syspool_worker.process import run_worker
    from syspool_worker.settings import WorkerSettings

__all__ = [
    "BadSetting",
    "BootstrapFile",
    "CapabilityDenied",
    "Divergence",
    "Grant",
    "Host",
    "Instance",
    "Limits",
    "Module",
    "PlaybookNotFound",
    "PluginFiles",
    "Policy",
    "Recording",
    "Request",
    "Resolved",
    "Resolver",
    "RunResult",
    "Turn",
    "WorkerSettings",
    "find_divergence",
    "find_mismatch",
    "needs_of",
    "run_worker",
]

# These need NATS and HTTP clients, and a bootstrap file the compiler. The host alone should
# not wait for them.
_LOADED_ON_USE = {
    "BootstrapFile": "bootstrap_file",
    "needs_of": "needs",
    "run_worker": "process",
    "WorkerSettings": "settings",
}


def __getattr__(name: str) -> object:
    if name not in _LOADED_ON_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LOADED_ON_USE[name]}"), name)
