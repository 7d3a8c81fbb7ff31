-- A subquery around an array or a count hides its size. Postgres would otherwise plan each call anew.

-- name: draw_ids
select noetl.snowflake_id() as execution_id, noetl.snowflake_id() as command_id
from generate_series(1, (select $1::integer));

-- name: and_create
-- It follows `queueing_events`. Payloads come apart, in $3, since jsonb would not keep them exact.
, wanted as (
    select * from rows from (
        jsonb_to_recordset($2::jsonb) as (
            execution_id bigint, command_id bigint, catalog_id bigint, parent_execution_id bigint,
            step text, tool_kind text, pool text, tenant text, started_by text, namespace text
        ),
        unnest((select $3::text[]))
    ) as wanted(execution_id, command_id, catalog_id, parent_execution_id,
                step, tool_kind, pool, tenant, started_by, namespace, payload)
), executions as (
    insert into noetl.execution (execution_id, catalog_id, parent_execution_id, payload, tenant, started_by)
    select execution_id, catalog_id, parent_execution_id, payload::json, tenant, started_by from wanted
)
insert into noetl.command
    (execution_id, catalog_id, command_id, event_id, latest_event_id, step_name, tool_kind, pool,
     tenant, namespace)
select execution_id, catalog_id, command_id, last_event_id, last_event_id, step, tool_kind, pool,
       tenant, namespace
from wanted join queued using (execution_id)
returning execution_id, event_id, command_id, step_name as step;

-- name: get
select execution_id, catalog_id, path, version, parent_execution_id, status, result, error,
       current_step, completed_steps, start_time, end_time, digest, tenant, started_by,
       coalesce(end_time, now()) - start_time as duration
from noetl.execution join noetl.catalog using (catalog_id) left join noetl.module using (catalog_id)
where execution_id = any(array(select unnest($1::bigint[])));

-- name: events
-- Postgres writes the JSON, so that numbers keep their digits.
with matching as not materialized (
    select event_id, execution_id, catalog_id, event_type, node_id, node_name, status, tenant_id, context,
           result, error, duration, parent_event_id, parent_execution_id,
           created_at, created_at as "timestamp"
    from noetl.event
    where execution_id = $1
      and ($2::bigint is null or event_id > $2) and ($3::text is null or event_type = $3)
)
select (select count(*) from matching) as total,
       (select coalesce(json_agg(page order by event_id desc), '[]')
        from (select * from matching order by event_id desc limit $4 offset $5) as page) as events;
