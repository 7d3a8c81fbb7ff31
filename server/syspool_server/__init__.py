"""The control plane: catalog, executions, outbox and event log. The sole owner of Postgres."""

from syspool_server.process import serve
from syspool_server.schema import migrate
from syspool_server.settings import ServerSettings

__all__ = ["ServerSettings", "migrate", "serve"]
