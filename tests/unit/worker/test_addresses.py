"""Judging addresses, as pure functions: nothing here opens a socket."""

import pytest

from syspool_worker.connections import AddressRefused, check_addresses
from syspool_worker.origins import kind_of_address

KINDS = {
    "public": "8.8.8.8 172.32.0.1 2606:4700::1111 ::ffff:8.8.8.8 64:ff9b::808:808",
    "private": """
        127.0.0.1 127.255.0.9 0.0.0.0 0.1.2.3 10.0.0.1 172.16.0.1 192.168.1.1 100.64.0.1 192.0.0.192
        198.18.0.1 224.0.0.1 240.0.0.1 255.255.255.255 :: ::1 fc00::1 fec0::1 ff02::1 ::127.0.0.1
        ::ffff:127.0.0.1 ::ffff:a00:1 ::ffff:0:a00:1 64:ff9b::a00:1 64:ff9b:1::1 2002:7f00:1::
        2001::1 2001:db8::1
    """,
    "link-local": """
        169.254.0.1 169.254.169.254 ::ffff:169.254.169.254 64:ff9b::a9fe:a9fe 2002:a9fe:a9fe::
        fe80::1 fe80::1%eth0 fd00:ec2::254 100.100.100.200
    """,
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_address_has_its_kind(kind):
    addresses = KINDS[kind].split()
    assert {each: kind_of_address(each) for each in addresses} == dict.fromkeys(addresses, kind)


@pytest.mark.parametrize(
    ("host", "addresses", "reach", "refused"),
    [
        ("shop.example", ["8.8.8.8"], "public", None),
        ("shop.example", ["8.8.8.8", "10.0.0.1"], "public", "private"),
        ("shop.example", ["10.0.0.1", "::1"], "private", None),
        ("shop.example", ["10.0.0.1", "169.254.0.1"], "private", "link-local"),
        ("localhost", ["::1", "127.0.0.1"], "public", None),
        ("localhost.shop.example", ["127.0.0.1"], "public", "private"),
    ],
)
def test_a_name_passes_only_if_all_its_addresses_do(host, addresses, reach, refused):
    try:
        check_addresses(host, addresses, reach)
    except AddressRefused as refusal:
        assert refusal.kind == refused
    else:
        assert refused is None
