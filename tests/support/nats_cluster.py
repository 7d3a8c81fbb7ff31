"""Several NATS servers on loopback that form one JetStream cluster."""

import secrets
from pathlib import Path

from syspool._nats import Nats
from syspool._ports import LOOPBACK, free_port


def nats_cluster(folder: Path, count: int) -> list[Nats]:
    """The nodes, not yet started. A single one is a plain server."""
    password = secrets.token_hex(16)
    routes = [f"{LOOPBACK}:{free_port()}" for _ in range(count)]
    brokers = []
    for number, route in enumerate(routes, 1):
        home = folder / f"nats-{number}"
        broker = Nats(home, run_folder=home, port=free_port(), password=password)
        broker.name = home.name
        if count > 1:
            broker.config["server_name"] = broker.name
            broker.config["cluster"] = {
                "name": "test",
                "listen": route,
                "routes": [f"nats://{other}" for other in routes if other != route],
                "no_advertise": True,  # or clients would find their way round a test's proxies
            }
        brokers.append(broker)
    return brokers
