"""The values behind secrets: for the host to send, and to look for in what comes back."""

from collections.abc import Iterable, Iterator
from urllib.parse import unquote, urlsplit

from syspool_worker.grant import Grant, Source
from syspool_worker.masking import Masker
from syspool_worker.policy import Policy

# A shorter value may well be an ordinary word, so it is masked only once it has been sent.
_ALWAYS_MASKED_LENGTH = 8
_TELLING_PATH_LENGTH = 16


class Keychain:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._sent: set[str] = set()

    def variable(self, name: str) -> str:
        value = self._policy.value_of(name)
        self._sent.add(name)
        return value

    async def value(self, source: Source) -> str:
        assert isinstance(source, str)
        return self.variable(source)

    def masker(self, grant: Grant, also: Iterable[str] = ()) -> Masker:
        """It knows all of a grant's secrets, since a server may repeat what it was told earlier."""
        return Masker([*also, *(value for each in grant.masked for value in self._known(each))])

    def _known(self, source: Source) -> Iterator[str]:
        if isinstance(source, str) and self._policy.is_set(source):
            value = self._policy.value_of(source)
            for part in (value, *_secret_parts_of_url(value)):
                if len(part) >= _ALWAYS_MASKED_LENGTH or source in self._sent:
                    yield part


def _secret_parts_of_url(value: str) -> list[str]:
    """A server is never told a whole URL, but it is told these."""
    try:
        url = urlsplit(value)
    except ValueError:
        return []
    if not url.netloc:
        return []
    login = unquote(url.password or url.username or "")
    routes = (url.path.lstrip("/"), url.path.rpartition("/")[2], url.query)
    return [login, *(part for part in routes if len(part) >= _TELLING_PATH_LENGTH)]
