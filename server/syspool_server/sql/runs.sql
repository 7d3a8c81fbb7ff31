-- Locks are taken in this order: a run, then the commands of its calls. The end of a call holds its
-- command, so it never locks the run: it only leaves a signal.

-- name: module
select wasm from noetl.module where catalog_id = $1;

-- name: create
with execution as (
    insert into noetl.execution
        (execution_id, catalog_id, parent_execution_id, payload, tenant, started_by)
    values ($1, $2, $3, $4::json, $5, $6)
), run as (
    insert into noetl.run (run_id, pool) values ($1, $7)
), nodes as (
    insert into noetl.run_node (run_id, id, record, reads)
    select $1, (node ->> 'id')::integer, node - 'reads', node -> 'reads'
    from jsonb_array_elements($8::jsonb) as node
)
insert into noetl.run_signal (run_id, signal) values ($1, $9::jsonb);

-- name: end_call
-- $2 is the error, $3 to $5 the value, report and items of a success.
with call as (
    delete from noetl.run_call where execution_id = $1 returning *
), stored as (
    insert into noetl.run_value (run_id, task, part, number, stamp, value, report)
    select run_id, task, part, number, stamp, $3::text, $4::jsonb from call where $2::text is null
    union all
    select run_id, task, 'listed', first + place - 1, stamp, item, null
    from call, unnest($5::text[]) with ordinality as items(item, place)
    on conflict (run_id, task, part, number) do update
    set stamp = excluded.stamp, value = excluded.value, report = excluded.report
)
insert into noetl.run_signal (run_id, execution_id, signal)
select run_id, execution_id, jsonb_build_object(
    'to', node, 'what', 'call_ended', 'error', $2::text, 'stamp', stamp, 'report', $4::jsonb
)
from call
returning run_id;

-- name: lock
select run_id, catalog_id, tenant, started_by, pool, version, retry_of
from noetl.run join noetl.execution on execution_id = run_id
where run_id = $1
for no key update of run;

-- name: status
select status from noetl.execution where execution_id = $1;

-- name: calls_in_flight
select execution_id from noetl.run_call where run_id = $1 order by execution_id;

-- name: note_unheard_successes
-- A task may have succeeded since the last drive, and should not be reported as skipped.
update noetl.run_node set record = record || '{"status": "completed", "error": null}'
where run_id = $1 and record ->> 'kind' = 'task' and record ->> 'loop' is null and id = any(array(
    select (signal ->> 'to')::integer from noetl.run_signal
    where run_id = $1 and signal ->> 'what' = 'call_ended' and signal ->> 'error' is null
));

-- name: close
-- Raising the version turns away the drives that are under way. Only a retry reads values now.
with signals as (
    delete from noetl.run_signal where run_id = $1 returning execution_id
), commands as (
    delete from noetl.command where execution_id = any(array(select execution_id from signals))
), spent as (
    delete from noetl.run_value where run_id = $1 and $2 = 'COMPLETED'
), fence as (
    update noetl.run set version = version + 1, first_version = first_version + 1 where run_id = $1
)
select '{"tasks":{' || string_agg(format('%s:"%s"', record -> 'name', status), ',' order by id) || '}}'
from noetl.run_tasks($1, true);

-- name: summary
select version - first_version as drives, retry_of from noetl.run where run_id = $1;

-- name: tasks
select record ->> 'name' as name, record ->> 'kind' as type, status, execution_id,
       coalesce((record ->> 'attempt')::integer, 0) as attempts,
       (record ->> 'total')::integer as items, record ->> 'error' as error
from noetl.run_tasks($1, $2)
order by id;

-- name: retried_as
select run_id from noetl.run where retry_of = $1;

-- name: payload
select payload from noetl.execution where execution_id = $1;

-- name: inherit
with inherited as (
    insert into noetl.run_value (run_id, task, part, number, stamp, value, report)
    select $1, task, part, number, stamp, value, report from noetl.run_value where run_id = $2
)
update noetl.run set retry_of = $2, version = $3, first_version = $3 where run_id = $1;

-- name: next_timer
select min(due_at) as due_at, extract(epoch from min(due_at) - clock_timestamp())::float8 as seconds
from noetl.run_signal where notified_at is null;

-- name: take_due_timers
update noetl.run_signal set notified_at = now()
where signal_id = any(array(
    select signal_id from noetl.run_signal where notified_at is null and due_at <= now()
    for no key update skip locked
))
returning run_id;

-- name: any_unanswered
select exists (select from noetl.run_signal where notified_at <= now() - $1::interval);

-- name: take_unanswered
update noetl.run_signal set notified_at = now()
where signal_id = any(array(
    select signal_id from noetl.run_signal where notified_at <= now() - $1::interval
    for no key update skip locked
))
returning run_id;
