"""Ways to break a guarantee on purpose, which the checker must notice.

syspool has no switch for any of this. Each is an edit that an operator could make to one
deployment's catalog or database.
"""

from tests.chaos.deployment import Deployment
from tests.chaos.faults import rewrite

_LEASES_HOLD_NOTHING = """
    create or replace function noetl.outbox_ready(
        status text, available_at timestamptz, locked_at timestamptz, lease_time interval
    ) returns boolean language sql stable as $$
        select status = 'IN_FLIGHT' or (status in ('PENDING', 'FAILED') and available_at <= now())
    $$"""

_FIRST_CLAIM_STAYS_VALID = """
    create function witness.keep_claim() returns trigger language plpgsql as $$
    begin
        new.claim_id := coalesce(old.claim_id, new.claim_id);
        return new;
    end $$;
    create trigger keep_claim before update on noetl.command
    for each row execute function witness.keep_claim()"""


def ack_early(deployment: Deployment) -> None:
    """The projector acknowledges events as it pulls them, before they are stored."""
    path = "system/projector"
    rewrite(deployment, path, lambda source: source.replace("ack: manual", "ack: auto"))


def drop_leases(deployment: Deployment) -> None:
    """Outbox rows can be claimed again while they are in flight."""
    deployment.database.execute(_LEASES_HOLD_NOTHING)


def drop_fence(deployment: Deployment) -> None:
    """A worker whose command was taken over can still report on it."""
    deployment.database.execute(_FIRST_CLAIM_STAYS_VALID)
