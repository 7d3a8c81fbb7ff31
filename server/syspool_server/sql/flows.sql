-- name: blueprint
select value from noetl.config where workspace = $1 and type = 'flow-blueprint' and key = $2;

-- name: blueprint_names
select key from noetl.config where workspace = $1 and type = 'flow-blueprint' order by key;

-- name: parameter_types
select key, value from noetl.config
where workspace = $1 and type = 'parameter-type' and key = any($2);

-- name: list
select workspace, flow_id, tenant, status, record, started_at, queues, keeps
from noetl.flow, lateral (
    select coalesce(array_agg(queue order by queue), '{}') as queues,
           coalesce(array_agg(keep order by queue), '{}') as keeps
    from noetl.flow_claim join noetl.flow_hold using (generation)
    where run = flow.run and subscription is null
) as held
where ($1::text is null or workspace = $1) and ($2::text is null or flow_id = $2)
  and (workspace, flow_id) > ($3, $4)
order by workspace, flow_id
limit $5;

-- name: orders_under_way
select count(*) from noetl.command join noetl.flow_order using (execution_id)
where (status = 'PENDING' or status in ('CLAIMED', 'RUNNING')) and workspace = $1;

-- name: work
select execution_id, status, error, result from noetl.execution
where execution_id = $1 and exists (
    select from noetl.flow_order where execution_id = $1 and workspace = $2 and requested
);

-- name: note_request
insert into noetl.flow_order (execution_id, workspace, flow_id, requested) values ($1, $2, $3, true);

-- name: revision
-- It changes with whatever `assignments` and the catalog would answer.
select md5(concat(
    (select string_agg(run::text, ',' order by run) from noetl.flow where status = 'running'),
    (select row(count(*), count(removed_at), max(catalog_id)) from noetl.catalog),
    (select count(*) from noetl.tenant)
));

-- name: assignments
-- Flows that share a processor share its subscription, and the oldest defines it.
select * from (
    select distinct on (generation)
           flow.workspace, flow.tenant as queue_tenant, tenant.name as tenant, definition, pool,
           hold.subscription, generation
    from noetl.flow_processor as processor
    join noetl.flow using (run)
    join noetl.flow_hold as hold on generation = processor.subscription
    left join noetl.tenant on tenant.name = flow.workspace
    where status = 'running'
    order by generation, run
) as oldest
where pool = $1;

-- name: set_aside
insert into noetl.flow_set_aside (workspace, processor, queue, delivery, error, body)
values ($1, $2, $3, $4, $5, $6)
on conflict (delivery) do nothing;

-- name: trim_set_aside
delete from noetl.flow_set_aside
where workspace = $1 and set_aside_id <= (
    select set_aside_id from noetl.flow_set_aside where workspace = $1
    order by set_aside_id desc offset $2 limit 1
);

-- name: list_set_aside
select set_aside_id, processor, queue, error, body, created_at from noetl.flow_set_aside
where workspace = $1 and set_aside_id > $2
order by set_aside_id
limit 20;

-- name: lock_orders
select pg_advisory_xact_lock(hashtextextended('noetl.flow_order ' || $1, 0));

-- name: addressee
select tenant, status, record from noetl.flow where workspace = $1 and flow_id = $2;
