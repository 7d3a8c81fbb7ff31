"""What a playbook needs, and whether a worker's policy would allow it, before anything runs.

Each verdict comes from the guard that the effect itself would meet. A template is judged as far
as its fixed beginning decides, and otherwise is left to run time.
"""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal, NamedTuple

import httpx

from syspool_compiler import Argument, CompiledPlaybook, ToolCall
from syspool_protocol.abi import AMBIENT_CAPABILITIES
from syspool_protocol.tenants import namespace_of, tenant_name_fault
from syspool_worker import broker_guards, http_guards
from syspool_worker.errors import CapabilityDenied, EffectFailed
from syspool_worker.http_guards import SECRET_URL_PREFIX, origin_of_url
from syspool_worker.patterns import common_subjects
from syspool_worker.policy import Policy

Verdict = Literal["allowed", "denied", "run time"]
Guard = Callable[[str], object]

_TEMPLATE_START = re.compile(r"\{[{%#]")
_WORKLOAD_VALUE = re.compile(r"\{\{\s*workload((?:\.\w+)+)\s*\}\}")
_UP_TO_THE_ROUTE = re.compile(r"(?:https?://[^/?#]+)?/", re.IGNORECASE)


class Need(NamedTuple):
    line: int
    column: int
    what: str
    verdict: Verdict
    reason: str = ""
    file: str = ""  # empty for what no call shows, such as a ready-made module's capability


def needs_of(playbook: CompiledPlaybook, policy: Policy) -> list[Need]:
    """In the order of the file. A sub-playbook's own needs are not among them."""
    review = _Review(playbook, policy)
    needs = list(review.capabilities())
    for call in playbook.calls:
        needs += (need._replace(file=call.file) for need in review.call(call))
    return sorted(dict.fromkeys(needs), key=lambda need: (need.file, need.line))


def _refusal(guard: Callable[[], object]) -> str | None:
    try:
        guard()
    except (EffectFailed, CapabilityDenied) as failure:
        return str(failure)
    return None


def _fixed_beginning(argument: Argument) -> str:
    return _TEMPLATE_START.split(argument.text)[0] if argument.is_template else argument.text


class _Review:
    def __init__(self, playbook: CompiledPlaybook, policy: Policy) -> None:
        self._playbook = playbook
        self._policy = policy
        self._path = playbook.manifest.path
        self._grant = policy.grant_for(self._path)

    def capabilities(self) -> Iterator[Need]:
        for capability in self._playbook.manifest.capabilities:
            if capability not in AMBIENT_CAPABILITIES:
                uses = ((c.file, c.at) for c in self._playbook.calls if c.kind == capability)
                file, at = min(uses, default=("", (1, 1)))
                reason = _refusal(partial(self._grant.check_capabilities, self._path, {capability}))
                verdict: Verdict = "denied" if reason else "allowed"
                yield Need(*at, f"capability {capability}", verdict, reason or "", file)

    def call(self, call: ToolCall) -> Iterator[Need]:
        given = call.arguments
        if call.kind == "http" and "url" in given:
            yield from self._http(given["url"], given)
        elif call.kind in ("nats", "subscription"):
            yield from self._broker(given)
        elif call.kind in ("playbook", "wasm"):
            if by_id := given.get("catalog_id"):
                yield Need(*by_id.at, f"playbook {by_id.text}", "run time", "the id hides its path")
            elif "path" in given:
                yield self._callee(given["path"])

    def _http(self, url: Argument, given: dict[str, Argument]) -> Iterator[Need]:
        grant, policy = self._grant, self._policy
        written = given.get("method", Argument(url.at, "GET", False))
        method = None if written.is_template else written.text.upper()
        what = f"{method or written.text} {url.text}"

        def target(text: str) -> object:
            if text.startswith(SECRET_URL_PREFIX):
                alias = text.removeprefix(SECRET_URL_PREFIX)
                return http_guards.check_secret_url(alias, grant, policy)
            return http_guards.check_target(method, self._url(text), grant, policy)

        origin = self._fixed_origin(url)
        need = self._judge(what, url, target)
        if origin and (
            reason := _refusal(lambda: http_guards.check_origin(origin, method, grant, policy))
        ):
            need = Need(*url.at, what, "denied", reason)
        elif method is None and need.verdict == "allowed":
            need = Need(*url.at, what, "run time", "the URL is allowed for some methods at least")
        elif origin and url.is_template:
            rules = http_guards.check_origin(origin, method, grant, policy)
            if method and any("*" in rule.routes for rule in rules):
                need = Need(*url.at, what, "allowed")
        yield need

        alias = given.get("auth") or given.get("auth.credential")
        if alias is None or given.get("auth.type", alias).text == "none":
            return
        if origin is not None:
            send = partial(http_guards.check_credential, origin=origin, grant=grant, policy=policy)
            yield self._judge(f"secret {alias.text} for {origin}", alias, send)
            return
        need = self._judge(f"secret {alias.text}", alias, partial(policy.secret, grant))
        if need.verdict == "allowed":
            bound = ", ".join(sorted(grant.secrets[alias.text].origins)) or "no origin"
            need = need._replace(verdict="run time", reason=f"it goes only to {bound}")
        yield need

    def _url(self, text: str) -> httpx.URL:
        return http_guards.absolute_url(text, self._policy)

    def _fixed_origin(self, url: Argument) -> str | None:
        text = url.text
        if url.is_template:
            found = _UP_TO_THE_ROUTE.match(_fixed_beginning(url))
            text = found[0] if found else ""
        try:
            return origin_of_url(self._url(text))
        except EffectFailed:
            return None

    def _broker(self, given: dict[str, Argument]) -> Iterator[Need]:
        grant = self._grant
        if given["operation"].text == "js_publish" and "subject" in given:
            yield self._subject(given["subject"])
        for name, guard in (
            ("stream", broker_guards.check_stream),
            ("bucket", broker_guards.check_bucket),
        ):
            if argument := given.get(name):
                yield self._judge(f"{name} {argument.text}", argument, partial(guard, grant=grant))
        if alias := given.get("auth") or given.get("auth.credential"):
            use = partial(broker_guards.check_broker_alias, grant=grant, policy=self._policy)
            yield self._judge(f"secret {alias.text} for NATS", alias, use)
        if url := given.get("url"):
            yield Need(*url.at, "a NATS url", "run time", "it must be that of the worker's broker")

    def _subject(self, subject: Argument) -> Need:
        publish = partial(broker_guards.check_subject, grant=self._grant)
        what = f"subject {subject.text}"
        tokens = _fixed_beginning(subject).rpartition(".")[0]
        if (
            subject.is_template
            and tokens
            and not common_subjects(self._grant.subjects, (f"{tokens}.>",))
        ):
            return Need(*subject.at, what, "denied", _refusal(lambda: publish(f"{tokens}.x")) or "")
        return self._judge(what, subject, publish)

    def _callee(self, path: Argument) -> Need:
        """Only the server knows whether a namespace is a tenant's, and their defaults differ."""
        namespace, what = namespace_of(self._path), f"playbook {path.text}"
        tenants = [None] if tenant_name_fault(namespace) else [None, namespace]
        grants = (self._policy.grant_for(self._path, tenant) for tenant in tenants)
        plain, *others = (
            self._judge(what, path, partial(self._policy.check_callable, grant)) for grant in grants
        )
        if not others or plain.verdict == others[0].verdict:
            return plain
        when = "unless" if plain.verdict == "denied" else "if"
        reason = f"{when} {namespace} is a tenant, {plain.reason or others[0].reason}"
        return Need(*path.at, what, "run time", reason)

    def _judge(self, what: str, argument: Argument, guard: Guard) -> Need:
        if not argument.is_template:
            reason = _refusal(partial(guard, argument.text))
            return Need(*argument.at, what, "denied" if reason else "allowed", reason or "")
        usual = _WORKLOAD_VALUE.sub(self._default_of, argument.text)
        if _TEMPLATE_START.search(usual):
            return Need(*argument.at, what, "run time")
        outcome = _refusal(partial(guard, usual)) or f"{usual} is allowed"
        return Need(*argument.at, what, "run time", f"with the default workload, {outcome}")

    def _default_of(self, reference: re.Match[str]) -> str:
        value: Any = self._playbook.document.get("workload")
        for key in reference[1].split(".")[1:]:
            value = value.get(key) if isinstance(value, dict) else None
        return str(value) if type(value) in (str, int) else reference[0]
