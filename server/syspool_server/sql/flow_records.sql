-- name: lock
-- Every change to flows and holds is made under this, and none waits for the broker.
select pg_advisory_xact_lock(hashtextextended('noetl.flow', 0));

-- name: is_running
select exists (select from noetl.execution where execution_id = $1 and status = 'RUNNING');

-- name: order
select verb, run from noetl.flow_order
where execution_id = $1 and workspace = $2 and flow_id = $3;

-- name: note_order
insert into noetl.flow_order
select execution_id, $2, $3, $4, $5 from noetl.execution where execution_id = $1
on conflict (execution_id, workspace, flow_id) do update set verb = $4, run = $5;

-- name: by_name
select run, workspace, flow_id, tenant, status, record from noetl.flow
where workspace = $1 and flow_id = $2;

-- name: by_run
select run, workspace, flow_id, tenant, status, record from noetl.flow where run = $1;

-- name: tenant
select name from noetl.tenant where name = $1;

-- name: add
insert into noetl.flow (workspace, flow_id, tenant, execution_id, record)
values ($1, $2, $3, $4, $5)
returning run;

-- name: claim
-- Join the hold that has this identity, or else begin a generation.
with held as (
    insert into noetl.flow_hold as hold (identity, tenant, queue, subscription, workspace, keep)
    values ($2, $3, $4, $5, $6, $7)
    on conflict (identity) where fenced_at is null do update
    set keep = hold.keep or excluded.keep, workspace = coalesce(hold.workspace, excluded.workspace)
    returning generation, workspace
), claimed as (
    insert into noetl.flow_claim select $1, generation from held
)
select * from held;

-- name: add_processor
insert into noetl.flow_processor values ($1, $2, $3, $4, $5, $6);

-- name: count_creator
update noetl.flow_hold set creators = creators + $2
where generation in (select generation from noetl.flow_claim where run = $1);

-- name: holds
select generation, queue, tenant, subscription, since, keep,
       exists (
           select from noetl.flow_claim as other join noetl.flow using (run)
           where other.generation = hold.generation and run <> $1 and status <> 'stopping'
       ) as shared
from noetl.flow_claim join noetl.flow_hold as hold using (generation)
where run = $1
order by queue, subscription nulls first;

-- name: keep
update noetl.flow_hold set keep = true
where generation in (select generation from noetl.flow_claim where run = $1 and generation = any($2));

-- name: set_status
update noetl.flow set status = $2, execution_id = coalesce($3, execution_id) where run = $1;

-- name: processor_entries
-- For each processor of a run, the definition of the oldest running flow that has it.
select own.name, own.variant, own.definition as own, oldest.definition, oldest.flow_id
from noetl.flow_processor as own left join lateral (
    select definition, flow_id from noetl.flow_processor join noetl.flow using (run)
    where workspace = $2 and status = 'running' and (name, variant) = (own.name, own.variant)
    order by run limit 1
) as oldest on true
where own.run = $1;

-- name: fence
update noetl.flow_hold as hold set fenced_at = coalesce(fenced_at, now())
where generation = any($1) and not keep and not exists (
    select from noetl.flow_claim join noetl.flow using (run)
    where generation = hold.generation and status <> 'stopping'
)
returning generation, queue, tenant, subscription, since, keep;

-- name: note_deleted
update noetl.flow_hold set deleted_at = coalesce(deleted_at, now())
where generation = any($1) and fenced_at is not null;

-- name: forget_deleted
delete from noetl.flow_hold
where deleted_at is not null and (creators = 0 or deleted_at < now() - interval '1 day');

-- name: remove
delete from noetl.flow where run = $1;

-- name: forget_unclaimed
-- What is left on the broker is nobody's to delete from now on.
delete from noetl.flow_hold as hold
where generation = any($1) and fenced_at is null
  and not exists (select from noetl.flow_claim where generation = hold.generation);
