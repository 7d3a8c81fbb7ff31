-- Whatever changes an execution first locks its command, so changes happen one after another.
-- Several are locked in the order of their executions, so that no two batches wait for each other.
-- A subquery around an array or a count hides its size. Postgres would otherwise plan each call anew.
-- `+ 0` and `|| ''` keep it to the primary key's lookup, however small the table was at the time.

-- name: lock_by_event
select execution_id, command_id, event_id, catalog_id, step_name, tool_kind, status, attempt,
       worker_id, claim_id, last_sequence, latest_event_id, pool, tenant, namespace, most_at_once
from noetl.command where event_id = any(array(select unnest($1::bigint[])))
order by execution_id for no key update;

-- name: lock_by_execution
select execution_id, command_id, event_id, catalog_id, step_name, tool_kind, status, attempt,
       worker_id, claim_id, last_sequence, latest_event_id, pool, tenant, namespace, most_at_once
from noetl.command where execution_id = any(array(select unnest($1::bigint[])))
order by execution_id for no key update;

-- name: execution_status
select status from noetl.execution where execution_id = $1;

-- name: lock_lapsed
select execution_id, command_id, event_id, catalog_id, step_name, tool_kind, status, attempt,
       worker_id, claim_id, last_sequence, latest_event_id, pool, tenant, namespace, most_at_once
from noetl.command
where status in ('CLAIMED', 'RUNNING') and lease_expires_at < now()
order by lease_expires_at
limit 100
for no key update skip locked;

-- name: and_claim
-- It follows `queueing_events`, and returns the work of the executions in $4.
, claimed as (
    update noetl.command
    set status = 'CLAIMED', worker_id = claim.worker_id, claim_id = claim.claim_id,
        attempt = claim.attempt, last_sequence = 0, claimed_at = now(), started_at = null,
        lease_expires_at = now() + $3::interval, latest_event_id = last_event_id
    from jsonb_to_recordset($2::jsonb)
        as claim(execution_id bigint, worker_id text, claim_id text, attempt integer)
    join queued using (execution_id)
    where command.execution_id = any(array(select execution_id from queued))
      and command.execution_id + 0 = claim.execution_id
)
select execution_id, catalog_id, path, version, digest, entry.tenant, execution.payload
from noetl.execution join noetl.entry using (catalog_id)
where execution_id = any(array(select unnest($4::bigint[])));

-- name: extend
-- A lapsed claim comes back to life if nobody has taken it over yet.
update noetl.command
set status = case when started_at is null then 'CLAIMED' else 'RUNNING' end, deferred = false,
    lease_expires_at = now() + $2::interval
where event_id = $1;

-- name: and_note_progress
-- It follows `queueing_events`. $3 has a journal, or null, for each report in $2.
, report as (
    select * from rows from (
        jsonb_to_recordset($2::jsonb)
            as (execution_id bigint, sequence bigint, has_started boolean, step text, steps_done text[]),
        unnest((select $3::bytea[]))
    ) as sent(execution_id, sequence, has_started, step, steps_done, journal)
    join queued using (execution_id)
), commands as (
    update noetl.command
    set last_sequence = greatest(last_sequence, sequence), latest_event_id = last_event_id,
        started_at = case when has_started then coalesce(started_at, now()) else started_at end,
        status = case when has_started and status = 'CLAIMED' then 'RUNNING' else status end
    from report
    where command.execution_id = any(array(select execution_id from queued))
      and command.execution_id + 0 = report.execution_id
), executions as (
    update noetl.execution
    set current_step = step,
        completed_steps = completed_steps || array(
            select done from unnest(steps_done) as done where done <> all(completed_steps)
        )
    from report
    where execution.execution_id = any(array(select execution_id from queued))
      and execution.execution_id + 0 = report.execution_id
      and status || '' = 'RUNNING' and step is not null
), journals as (
    insert into noetl.journal (execution_id, content)
    select execution_id, journal from report where journal is not null
)
select execution_id, event_ids from queued;

-- name: finish
with ending as (
    select * from unnest(
        (select $1::bigint[]), (select $2::text[]), (select $3::text[]), (select $4::text[]),
        (select $5::bigint[])
    ) as ending(execution_id, status, result, error, last_event_id)
), commands as (
    update noetl.command
    set status = ending.status, error = ending.error,
        result = jsonb_build_object('status', ending.status), completed_at = now(),
        lease_expires_at = null, latest_event_id = last_event_id, deferred = false
    from ending
    where command.execution_id = any(array(select execution_id from ending))
      and command.execution_id + 0 = ending.execution_id
)
update noetl.execution
set status = ending.status, result = ending.result::json, error = ending.error, end_time = now()
from ending
where execution.execution_id = any(array(select execution_id from ending))
  and execution.execution_id + 0 = ending.execution_id
returning pg_notify('syspool', 'execution ' || ending.execution_id);

-- name: offer_again
update noetl.command set status = 'PENDING', notified_at = '-infinity' where event_id = $1;

-- name: owe_notification
update noetl.command set notified_at = '-infinity' where event_id = $1;

-- name: any_waiting
select exists (select from noetl.command where status = 'PENDING' and not deferred and pool = $1);

-- name: take_unnotified
-- A pool's notifications are delivered in order. So one is lost if its command still waits well
-- after the pool's queue ran dry ($2), or after a later one was claimed.
with horizon as (
    select case when $2 then now() else (
        select max(notified_at) from noetl.command
        where status in ('CLAIMED', 'RUNNING') and pool = $1
    ) end - $3::interval as moment
), due as (
    select event_id from noetl.command
    where status = 'PENDING' and not deferred and pool = $1
      and notified_at <= coalesce((select moment from horizon), '-infinity')
    order by notified_at
    limit 500
    for no key update skip locked
)
update noetl.command set notified_at = now()
where event_id = any(array(select event_id from due))
returning execution_id, event_id, command_id, step_name as step;

-- name: disown
update noetl.command set worker_id = null, claim_id = null where event_id = $1;
