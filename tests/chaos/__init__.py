"""Faults on a real deployment under load, and a checker of what they leave. `make chaos` runs it.

deployment   Postgres, NATS, a server and four workers, with a proxy on every link
load         rows, commands, flows and compositions, and a ledger of what was accepted
faults       what goes wrong, and how it ends
sabotage     ways to break a guarantee on purpose, to show that the checker notices
evidence     what the database and the broker hold, read with none of syspool's code
checker      the guarantees, as functions of the ledger and the evidence
run          rounds of faults, each followed by a recovery
"""
