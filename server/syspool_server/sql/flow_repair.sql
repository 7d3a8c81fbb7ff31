-- name: abandoned
select workspace, flow_id, run, status from noetl.flow
where status <> 'running' and not exists (
    select from noetl.execution where execution_id = flow.execution_id and status = 'RUNNING'
);

-- name: expected
-- The queues that should be on the broker, and those that were deleted and should not.
select tenant, queue, generation, fenced_at is null as wanted from noetl.flow_hold as hold
where subscription is null and (deleted_at is not null or exists (
    select from noetl.flow_claim join noetl.flow using (run)
    where generation = hold.generation and status = 'running'
));

-- name: any_leaked
select exists (
    select from noetl.flow_hold as hold
    where deleted_at is null and fenced_at < now() - interval '30 seconds'
);

-- name: take_running_holds
update noetl.flow_hold set creators = creators + 1
where generation in (
    select generation from noetl.flow_claim join noetl.flow using (run) where status = 'running'
)
returning generation, queue, tenant, subscription, since, keep;

-- name: fenced
select generation from noetl.flow_hold where fenced_at is not null;

-- name: last
select execution_id, status, now() - end_time as ended_ago
from noetl.flow_repair left join noetl.execution using (execution_id);

-- name: take_turn
-- Of several servers that see the same fault, one gets a row.
select true from noetl.flow_repair where execution_id is not distinct from $1 for update;

-- name: note_started
update noetl.flow_repair set execution_id = $1;
