-- What a drive reads and writes. Rows are found by their whole keys, in `= any(array(...))` or in
-- subqueries: a join could be planned, while the tables are small, as a scan of the whole run.

-- name: show
-- One statement, so that the version belongs to all that is shown.
with run as (
    select version, peek from noetl.run where run_id = $1
), due as materialized (
    select signal_id, signal from noetl.run_signal
    where run_id = $1 and due_at <= now()
    order by due_at, signal_id
    limit $2
), addressed as (
    select id, record from noetl.run_node
    where run_id = $1 and id = any(array(select (signal ->> 'to')::integer from due))
), shown as (
    select 0 as id
    union all select id from addressed
    union all select jsonb_array_elements_text(record -> 'near')::integer from addressed
    union all
    select head.id from run, jsonb_each_text(peek) as wanted, lateral (
        select id, queue from noetl.run_node
        where run_id = $1 and queue >= wanted.key
        order by queue, id
        limit wanted.value::integer
    ) as head
    where head.queue = wanted.key
)
select run.version, array(select signal_id from due) as signal_ids,
       json_build_object(
           'now', extract(epoch from clock_timestamp())::float8,
           'signals', (select json_agg(signal) from due),
           'nodes', (select json_agg(record) from noetl.run_node
                     where run_id = $1 and id = any(array(select id from shown)))
       )::text as payload_json,
       (select to_json(entry) from (
            select catalog_id, path, version, digest
            from noetl.catalog join noetl.module using (catalog_id)
            where path = $3 and removed_at is null
            order by version desc
            limit 1
        ) as entry) as module
from run;

-- name: pass_fence
update noetl.run set version = version + 1, peek = $3::jsonb
from noetl.execution
where run_id = $1 and version = $2 and execution_id = $1
returning run_id, catalog_id, tenant, started_by, pool, version, retry_of;

-- name: store
-- A call's command has served its purpose once a drive has taken in its end.
with taken as (
    delete from noetl.run_signal where signal_id = any($2::bigint[]) and run_id + 0 = $1
    returning execution_id
), commands as (
    delete from noetl.command where execution_id = any(array(select execution_id from taken))
), changed as (
    insert into noetl.run_node (run_id, id, record)
    select $1, (node ->> 'id')::integer, node from jsonb_array_elements($3::jsonb -> 'nodes') as node
    on conflict (run_id, id) do update set record = excluded.record
), forgotten as (
    delete from noetl.run_node where run_id = $1 and id = any($4::integer[])
), hurried as (
    update noetl.run_signal set due_at = now(), notified_at = now()
    where $5 and run_id = $1 and due_at > now()
), unstalled as (
    update noetl.execution set error = null where execution_id = $1 and error is not null
), sent as (
    insert into noetl.run_signal (run_id, signal, due_at, notified_at)
    select $1, signal, now() + make_interval(secs => seconds), case when seconds = 0 then now() end
    from jsonb_to_recordset($3::jsonb -> 'signals') as later(after float8, signal jsonb),
         lateral (select case when $5 then 0 else after end as seconds) as delay
    returning notified_at
)
select pg_notify('syspool', 'timers') where exists (select from sent where notified_at is null);

-- name: entry
-- A run goes on even if its composition has been removed from the catalog.
select catalog_id, path, version, digest, kind, tenant, overrides, overridable
from noetl.entry where catalog_id = $1;

-- name: announce
with numbered as materialized (
    select event, noetl.snowflake_id() as event_id from jsonb_array_elements($2::jsonb) as event
)
insert into noetl.outbox (execution_id, event_id, subject, payload_codec, payload)
select $1, event_id, event ->> 'subject', 'json',
       (event - 'subject') || jsonb_build_object('event_id', event_id, 'created_at', clock_timestamp())
from numbered;

-- name: reuse
-- Answer the calls for which the run has inherited a value that is new enough.
insert into noetl.run_signal (run_id, signal)
select $1, jsonb_build_object(
    'to', node, 'what', 'call_ended', 'error', null, 'stamp', stamp, 'report', report,
    'reused', true
)
from jsonb_to_recordset($2::jsonb)
    as call(node integer, task integer, part text, number integer, since bigint),
    lateral (
        select stamp, report from noetl.run_value as kept
        where (run_id, kept.task, kept.part, kept.number) = ($1, call.task, call.part, call.number)
        limit 1
    ) as kept
where stamp > since
returning (signal ->> 'to')::integer as node;

-- name: payloads
select json_build_object(
    $3::text, call,
    'run_id', $1::bigint::text,
    'workload', (select payload from noetl.execution where execution_id = $1),
    'given', (
        select value from noetl.run_value
        where (run_id, task, part, number) = (
            $1, (call ->> 'task')::integer, call -> 'given' ->> 0, (call -> 'given' ->> 1)::integer
        )
    ),
    'upstream', (
        select coalesce(json_agg(json_build_object(
            'id', id, 'status', record -> 'status', 'error', record -> 'error',
            'results', array(
                select value from noetl.run_value
                where run_id = $1 and task = upstream.id
                  and part = case when record ->> 'loop' is null then 'task' else 'item' end
                  and number < coalesce((record ->> 'total')::integer, 1)
                order by number
            )
        ) order by id), '[]')
        from noetl.run_node as upstream
        where run_id = $1 and id = any(array(
            select jsonb_array_elements_text(reads -> (call ->> 'part'))::integer
            from noetl.run_node where run_id = $1 and id = (call ->> 'task')::integer
        ))
    )
)::text
from jsonb_array_elements($2::jsonb) with ordinality as calls(call, place)
order by place;

-- name: link
-- Returns the calls whose nodes had none in flight.
with calls as (
    select * from rows from (
        jsonb_to_recordset($2::jsonb)
            as (node integer, task integer, part text, number integer, first integer),
        unnest($3::bigint[])
    ) as calls(node, task, part, number, first, execution_id)
), noted as (
    update noetl.run_node
    set execution_id = (select max(execution_id) from calls where task = id)
    where run_id = $1 and id = any(array(select task from calls))
)
insert into noetl.run_call (execution_id, run_id, node, task, part, number, first, stamp)
select execution_id, $1, node, task, part, number, first, $4 from calls
on conflict do nothing
returning execution_id;

-- name: stall
update noetl.execution set error = $3
where execution_id = $1 and status = 'RUNNING' and error is distinct from $3
  and exists (select from noetl.run where run_id = $1 and version = $2 for no key update)
returning true;
