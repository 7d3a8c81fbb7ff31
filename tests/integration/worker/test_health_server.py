import pytest
from prometheus_client import CollectorRegistry

from syspool_worker import BadSetting
from syspool_worker.health import Health, HealthServer


async def test_a_taken_port_is_an_error_unless_there_is_a_fallback():
    probes = HealthServer(Health(), CollectorRegistry())
    async with await probes.start("127.0.0.1", 0) as first:
        taken = first.sockets[0].getsockname()[1]
        with pytest.raises(BadSetting, match="WORKER_METRICS_BIND"):
            await probes.start("127.0.0.1", taken)
        async with await probes.start("127.0.0.1", taken, 0) as second:
            assert second.sockets[0].getsockname()[1] != taken
