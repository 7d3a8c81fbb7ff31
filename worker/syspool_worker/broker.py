"""Connections to NATS.

A lost connection is replaced, never resumed. nats-py's own reconnect would send what it had
buffered, after the caller had been told that it failed and had perhaps sent later messages. It
also gives up for good after some protocol errors.
"""

import asyncio
import contextlib
import itertools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import nats.errors
from nats.aio.client import Client

from syspool_protocol.errors import BadConnectionSetting
from syspool_protocol.nats_access import NatsAccess, NatsSecurity
from syspool_worker.broker_guards import check_broker_alias
from syspool_worker.errors import BadSetting, BrokerUnavailable, Denied, InvalidRequest
from syspool_worker.grant import Grant
from syspool_worker.policy import Policy

RECONNECT_SECONDS = 0.25
TIMEOUT_SECONDS = 5.0  # for anything that the broker should answer at once
_MESSAGES_IN_A_WRITE = 200  # the broker works on these while the next are framed

Outgoing = tuple[str, str, Mapping[str, str] | None, bytes]  # subject, reply, headers and body


class Replies:
    """The answers to a group of messages, gathered with one future however many they are."""

    def __init__(self, prefix: str, count: int) -> None:
        self.prefix = prefix  # message i's reply subject is this followed by i
        self.bodies: list[bytes | None] = [None] * count
        self.missing = count
        self.complete: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def add(self, index: int, body: bytes) -> None:
        if self.bodies[index] is None:
            self.bodies[index] = body
            self.missing -= 1
            if not self.missing:
                self.complete.set_result(None)


def _frame(subject: str, reply: str, headers: Mapping[str, str] | None, body: bytes) -> bytes:
    if not headers:
        return b"PUB %b %d\r\n%b\r\n" % (f"{subject} {reply}".encode(), len(body), body)
    lines = "".join([f"{name}: {value.strip()}\r\n" for name, value in headers.items()])
    head = f"NATS/1.0\r\n{lines}\r\n".encode()
    line = f"HPUB {subject} {reply} {len(head)} {len(head) + len(body)}\r\n"
    return b"".join((line.encode(), head, body, b"\r\n"))


class _Client(Client):
    _shortcut: tuple[int, Callable[[bytes, bytes], None]] | None = None

    async def subscribe_cheaply(self, subject: str, take: Callable[[bytes, bytes], None]) -> None:
        """Give `take` each message's subject and body as it is read, with no object or queue."""
        self._shortcut = (await self.subscribe(subject))._id, take

    async def _process_msg(
        self, sid: int, subject: bytes, reply: bytes, data: bytes, headers: bytes
    ) -> None:
        if self._shortcut is not None and sid == self._shortcut[0]:
            self._shortcut[1](subject, data)
        else:
            await super()._process_msg(sid, subject, reply, data, headers)

    async def publish_checked(self, messages: Sequence[Outgoing]) -> None:
        """Like `publish` for each, but cheaper, since it checks nothing again.

        Subjects, headers and sizes must have passed `broker_guards`, or be the host's own.
        """
        for start in range(0, len(messages), _MESSAGES_IN_A_WRITE):
            if start:
                await asyncio.sleep(0)
            if not self.is_connected:
                raise nats.errors.ConnectionClosedError
            some = messages[start : start + _MESSAGES_IN_A_WRITE]
            await self._send_command(b"".join([_frame(*message) for message in some]))
            if self._flush_queue is not None and self._flush_queue.empty():
                await self._flush_pending()

    async def flush(self, timeout: int = 10) -> None:
        # nats-py would send its PING ahead of the commands that it has queued.
        await self._flush_pending(force_flush=True)
        await super().flush(timeout)

    def _build_message(
        self, sid: int, subject: bytes, reply: bytes, data: bytes, headers: dict[str, str] | None
    ) -> Any:
        # A broker stores subjects that are not UTF-8, and one would end nats-py's reading for good.
        if not subject.isascii():
            subject = subject.decode(errors="replace").encode()
        return super()._build_message(sid, subject, reply, data, headers)


class Link:
    """One connection, for as long as it lasts."""

    def __init__(self) -> None:
        self.client = _Client()
        self.lost: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.last_error: Exception | None = None
        self._inbox = self.client.new_inbox()
        self._groups: dict[int, Replies] = {}
        self._group_numbers = itertools.count()

    @property
    def is_up(self) -> bool:
        return self.client.is_connected and not self.lost.done()

    async def open(self, access: NatsAccess) -> None:
        await self.client.connect(
            **access.options(),
            name="syspool-worker",
            allow_reconnect=False,
            max_reconnect_attempts=1,
            reconnect_time_wait=0,
            ping_interval=10,
            # With a bound, a publish would wait for a stalled socket and swallow cancellation.
            # The limits on a guest's memory and effects already bound what can be pending.
            pending_size=0,
            error_cb=self._on_error,
            disconnected_cb=self._on_lost,
        )
        await self.client.subscribe_cheaply(f"{self._inbox}.*.*", self._on_reply)

    async def close(self) -> None:
        await self._on_lost()
        with contextlib.suppress(OSError, RuntimeError, nats.errors.Error):
            async with asyncio.timeout(1):
                await self.client.close()

    async def _on_error(self, error: Exception) -> None:
        self.last_error = error

    async def _on_lost(self) -> None:
        if not self.lost.done():
            self.lost.set_result(None)

    def _on_reply(self, subject: bytes, body: bytes) -> None:
        # An error here would end the reading of the connection, whoever sent the message.
        try:
            _, group, index = subject.rsplit(b".", 2)
            self._groups[int(group)].add(int(index), body)
        except (ValueError, LookupError):
            return

    @contextlib.contextmanager
    def expect(self, count: int) -> Iterator[Replies]:
        """Listen for `count` replies on the connection's one inbox."""
        group = next(self._group_numbers)
        self._groups[group] = replies = Replies(f"{self._inbox}.{group}.", count)
        try:
            yield replies
        finally:
            del self._groups[group]

    async def wait(self, done: asyncio.Future[None], timeout: float) -> None:
        """Return when `done` is, the connection is lost or the time is up."""
        await asyncio.wait((done, self.lost), timeout=timeout, return_when=asyncio.FIRST_COMPLETED)


class Broker:
    """A NATS server or cluster. It connects when first needed, and again after each loss."""

    def __init__(self, url: str, name: str, security: NatsSecurity | None = None) -> None:
        """`name` is the variable that the URL came from."""
        try:
            self._access = NatsAccess(url, security, name=name)
        except BadConnectionSetting as error:
            raise BadSetting(str(error)) from None
        self._servers = self._access.servers
        self._link: Link | None = None
        self._connecting = asyncio.Lock()
        self._failure = ""
        self._retry_at = 0.0

    @property
    def is_up(self) -> bool:
        return self._link is not None and self._link.is_up

    def is_at(self, url: str) -> bool:
        """Whether a URL names this broker, whatever credentials it holds."""
        try:
            return set(Broker(url, "url")._servers) <= set(self._servers)
        except BadSetting:
            return False

    async def link(self) -> Link:
        """The live connection. Raises `BrokerUnavailable` if there can be none just now."""
        async with self._connecting:
            if self._link is None or not self._link.is_up:
                await self.close()
                self._link = await self._connect()
            return self._link

    async def _connect(self) -> Link:
        if time.monotonic() >= self._retry_at:
            link = Link()
            try:
                async with asyncio.timeout(TIMEOUT_SECONDS):
                    await link.open(self._access)
                return link
            except (OSError, nats.errors.Error, BadConnectionSetting) as error:
                cause = link.last_error or error
                reason = str(cause) or type(cause).__name__
                self._failure = f"cannot connect to NATS at {', '.join(self._servers)}: {reason}"
                self._retry_at = time.monotonic() + RECONNECT_SECONDS
                await link.close()
        raise BrokerUnavailable(self._failure)

    async def close(self) -> None:
        if self._link is not None:
            await self._link.close()
            self._link = None


class Brokers:
    """The host's own broker, and those whose URLs are in the keychain."""

    def __init__(
        self, policy: Policy, own_url: str | None, security: NatsSecurity | None = None
    ) -> None:
        """`security` is for the host's own broker alone."""
        self._policy = policy
        self.own = Broker(own_url, "NATS_URL", security) if own_url else None
        self._by_variable: dict[str, Broker] = {}  # not by alias, which two namespaces may share

    def choose(self, alias: str | None, url: str | None, grant: Grant) -> Broker:
        how = "keep the URL in a secret, and give its alias in auth"
        if url is not None and not (self.own and self.own.is_at(url)):
            raise Denied("a NATS url other than the host's own", how)
        if alias is None:
            if self.own is None:
                raise InvalidRequest(f"there is no NATS connection here: {how}", "NO_BROKER")
            return self.own
        variable = check_broker_alias(alias, grant, self._policy)
        if variable not in self._by_variable:
            try:
                self._by_variable[variable] = Broker(self._policy.value_of(variable), alias)
            except BadSetting as error:
                raise InvalidRequest(str(error)) from None
        return self._by_variable[variable]

    async def close(self) -> None:
        for broker in (self.own, *self._by_variable.values()):
            if broker is not None:
                await broker.close()
