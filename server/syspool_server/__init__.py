"""The control plane: catalog, executions, outbox and event log, on Postgres."""
