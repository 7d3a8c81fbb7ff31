"""`syspool doctor`'s look at the environment: would a worker or a server work with it?

Only the services that it names are contacted, and nothing in them is changed.
"""

import asyncio
import os
from collections.abc import Iterator
from pathlib import Path

import syspool_worker
from syspool._doctor_services import examine_nats, examine_postgres
from syspool._findings import Finding
from syspool._service import DATABASE_VARIABLE, KEYCHAIN_VARIABLE, TOKEN_VARIABLE
from syspool_protocol import subjects, tracing
from syspool_protocol.errors import SyspoolError
from syspool_worker import Policy, WorkerSettings


def examine_settings(
    pool: str | None, policy: Path | None, bootstrap: Path | None
) -> Iterator[Finding]:
    if _is_set(DATABASE_VARIABLE):
        yield from _server()
    if _is_set("NATS_URL"):
        yield from _worker(pool, policy)
    else:
        yield Finding("skipped", "worker settings", "NATS_URL is not set")
        if policy is not None:
            yield from _policy_alone(policy)
    if bootstrap is not None:
        yield _bootstrap_file(bootstrap)
    yield _tracing()


def _server() -> Iterator[Finding]:
    from syspool_server import ServerSettings

    try:
        settings = ServerSettings.from_env()
    except SyspoolError as error:
        yield Finding("error", "server settings", str(error))
        return
    yield Finding("ok", "server settings", "they are valid")
    yield asyncio.run(examine_postgres(settings.database_url))


def _worker(pool: str | None, policy: Path | None) -> Iterator[Finding]:
    try:
        settings = WorkerSettings.from_env(pool=pool, policy=policy)
    except SyspoolError as error:
        yield Finding("error", "worker settings", str(error))
        return
    faults = [*_keychain(settings), *_unset_secrets(settings.policy), *_names(settings)]
    yield from faults or [Finding("ok", "worker settings", f"they suit the pool {settings.pool}")]
    yield from asyncio.run(examine_nats(settings))


def _keychain(settings: WorkerSettings) -> Iterator[Finding]:
    aliases = [name.strip() for name in os.environ.get(KEYCHAIN_VARIABLE, "").split(",")]
    if settings.pool == subjects.SYSTEM_POOL and TOKEN_VARIABLE not in aliases:
        is_servers = _is_set(DATABASE_VARIABLE) and not _is_set(KEYCHAIN_VARIABLE)
        yield Finding(
            "warning" if is_servers else "error",
            "worker settings",
            f"{KEYCHAIN_VARIABLE} does not list {TOKEN_VARIABLE}",
            "A system worker needs that: without it, its playbooks cannot call the server.",
        )
    for alias in aliases:
        if alias and not _is_set(alias):
            message = f"{KEYCHAIN_VARIABLE} lists {alias}, which is not set"
            yield Finding("error", "worker settings", message)


def _names(settings: WorkerSettings) -> Iterator[Finding]:
    pool = settings.pool
    if settings.filter_subject != (usual := subjects.command_filter(pool)):
        message = f"NATS_FILTER_SUBJECT is {settings.filter_subject}"
        remedy = f"The commands of the pool {pool} are sent to {usual}"
        yield Finding("error", "worker settings", message, remedy)
    if settings.consumer != (usual := subjects.command_consumer_name(pool)):
        remedy = f"The server creates and watches {usual}, so an autoscaler should too."
        yield Finding("warning", "worker settings", f"NATS_CONSUMER is {settings.consumer}", remedy)


def _policy_alone(file: Path) -> Iterator[Finding]:
    try:
        Policy.of_any_worker(os.environ, file)
    except SyspoolError as error:
        yield Finding("error", "policy file", str(error))
    else:
        yield Finding("ok", "policy file", "it is valid")


def _unset_secrets(policy: Policy) -> Iterator[Finding]:
    for variable in sorted(policy.variables):
        if not policy.is_set(variable):
            message = f"it takes a secret from {variable}, which is not set"
            yield Finding("error", "policy file", message)


def _bootstrap_file(file: Path) -> Finding:
    try:
        syspool_worker.BootstrapFile(file)
    except SyspoolError as error:
        return Finding("error", "bootstrap file", str(error))
    return Finding("ok", "bootstrap file", "it is valid")


def _tracing() -> Finding:
    try:
        if tracing.is_configured():
            return Finding("ok", "tracing", "it is on")
    except SyspoolError as error:
        return Finding("error", "tracing", str(error))
    return Finding("skipped", "tracing", "it is off")


def _is_set(variable: str) -> bool:
    return bool(os.environ.get(variable, "").strip())
