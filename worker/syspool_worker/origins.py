"""HTTP origins: their one spelling, and which addresses an origin's name may lead to."""

import re
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from typing import Literal
from urllib.parse import urlsplit

from syspool_worker.errors import BadSetting

AddressKind = Literal["public", "private", "link-local"]

_DEFAULT_PORTS = {"http": 80, "https": 443}
_HOST_NAME = re.compile(r"[a-z0-9_-]+(?:\.[a-z0-9_-]+)*\.?")
# Resolvers read 2130706433, 0x7f.1 and 0177.0.0.1 as addresses, and not all as the same one.
_ENDS_IN_A_NUMBER = re.compile(r"(?:.*\.)?(?:[0-9]+|0x[0-9a-f]*)\.?")
# Clouds serve a machine's own credentials from link-local addresses, and from these.
_METADATA_SERVICES = frozenset(
    map(ip_address, ["fd00:ec2::254", "100.100.100.200", "168.63.129.16"])
)
_NAT64 = ip_network("64:ff9b::/96")
_GLOBAL_UNICAST = ip_network("2000::/3")
_PROTOCOL_ASSIGNMENTS = ip_network("192.0.0.0/24")  # older Pythons call most of it global


def format_origin(scheme: str, host: str, port: int | None) -> str:
    """The one spelling in which origins are compared."""
    if (address := _as_address(host)) is not None:
        host = f"[{address}]" if address.version == 6 else str(address)
    if port is not None and port != _DEFAULT_PORTS[scheme]:
        host += f":{port}"
    return f"{scheme}://{host.lower()}"


def origin_of(url: str) -> str:
    """The origin of a URL that an operator wrote."""
    try:
        parts = urlsplit(url)
        if parts.scheme not in _DEFAULT_PORTS or not parts.hostname:
            raise ValueError("it must start with http:// or https:// and name a host")
        if parts.username is not None or "*" in parts.hostname:
            raise ValueError("it cannot hold a user name or a wildcard")
        host = parts.hostname.encode("idna").decode()
        # Python's IDNA is older than httpx's, and would turn straße into another site's strasse.
        if not parts.hostname.isascii() and host.encode().decode("idna") != parts.hostname:
            raise ValueError("write its host in ASCII, as xn--...")
        if _as_address(host) is None:
            if not _HOST_NAME.fullmatch(host):
                raise ValueError("its host is neither a name nor an address")
            if _ENDS_IN_A_NUMBER.fullmatch(host):
                raise ValueError("write an address as four decimal numbers")
        return format_origin(parts.scheme, host, parts.port)
    except ValueError as error:
        raise BadSetting(f"{url!r} is not an HTTP origin: {error}") from error


def bare_origin(text: str) -> str:
    origin = origin_of(text)
    parts = urlsplit(text)
    if parts.path.strip("/") or parts.query or parts.fragment:
        raise BadSetting(f"{text!r} is more than an origin; to allow all its routes, give {origin}")
    return origin


def _as_address(host: str) -> IPv4Address | IPv6Address | None:
    try:
        return ip_address(host)
    except ValueError:
        return None


def kind_of_address(text: str) -> AddressKind:
    """Whatever is not plainly on the internet is private, however it is wrapped in IPv6."""
    address = ip_address(text.partition("%")[0])
    if isinstance(address, IPv6Address):
        translated = IPv4Address(int(address) & 0xFFFF_FFFF) if address in _NAT64 else None
        address = address.ipv4_mapped or address.sixtofour or translated or address
    if address.is_link_local or address in _METADATA_SERVICES:
        return "link-local"
    if address.version == 6 and address not in _GLOBAL_UNICAST:
        return "private"
    if not address.is_global or address.is_multicast or address in _PROTOCOL_ASSIGNMENTS:
        return "private"
    return "public"
