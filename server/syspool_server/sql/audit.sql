-- name: plan_for_these_filters
-- A plan that is kept for any filters could use the index of none.
set local plan_cache_mode = force_custom_plan;

-- name: list
-- With a path, the newest of each of its versions are merged. A plain join would walk all
-- executions in order, hoping to meet the path soon.
with matching as not materialized (
    select execution_id, catalog_id from noetl.execution
    where ($2::text is null or status = $2) and ($3::text is null or tenant = $3)
      and (not $4 or parent_execution_id is null) and ($5::bigint is null or execution_id < $5)
), page as (
    (select execution_id from matching where $1::text is null order by execution_id desc limit $6)
    union all
    select newest.execution_id from noetl.catalog, lateral (
        -- As a range, so that only the index by version gives this order.
        select execution_id from matching
        where catalog_id between catalog.catalog_id and catalog.catalog_id
        order by catalog_id desc, execution_id desc
        limit $6
    ) as newest
    where path = $1
    order by execution_id desc
    limit $6
)
select execution_id, catalog_id, path, version, parent_execution_id, status,
       left(error, 500) as error, start_time, end_time, digest, tenant, started_by,
       extract(epoch from coalesce(end_time, now()) - start_time)::float as duration_seconds
from noetl.execution join noetl.catalog using (catalog_id) left join noetl.module using (catalog_id)
where execution_id = any(array(select execution_id from page))
order by execution_id desc;

-- name: log
-- An event is in the outbox from its commit, and in the log some time later.
select distinct on (event_id) * from (
    select event_id, created_at at time zone 'UTC' as created_at, event_type, node_name as step,
           context, error, worker_id
    from noetl.event
    where execution_id = $1 and event_id > $2
    union all
    select event_id, created_at, payload ->> 'event_type', payload ->> 'node_name',
           payload -> 'context', payload ->> 'error', payload ->> 'worker_id'
    from noetl.outbox
    where execution_id = $1 and event_id > $2
) as entry
order by event_id
limit $3;

-- name: journal
select content from noetl.journal where execution_id = $1;

-- name: payload
select payload from noetl.execution where execution_id = $1;

-- name: module
select wasm from noetl.module where catalog_id = $1;
