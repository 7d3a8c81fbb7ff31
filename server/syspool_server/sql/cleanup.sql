-- Retention walks each table along a key that it has anyway. An index by age would save some reading
-- once a day, and cost every outbox row a write.
--
-- Each query looks at the $2 rows after the key $1, and finds those that ended more than $3 ago.
-- Unless $4, it deletes them. It answers with their number, and with the last key of a full page.
-- A delete repeats the conditions that a concurrent change could have made false.

-- name: outbox
with page as (
    select outbox_id,
           status = 'PUBLISHED' and coalesce(published_at, updated_at) < now() - $3::interval as expired
    from noetl.outbox where outbox_id > ($1::bigint[])[1] order by outbox_id limit $2
), deleted as (
    delete from noetl.outbox
    where not $4 and outbox_id = any(array(select outbox_id from page where expired))
      and status = 'PUBLISHED'
    returning 1
)
select case when $4 then count(*) filter (where expired) else (select count(*) from deleted) end as rows,
       case when count(*) = $2 then array[max(outbox_id)] end as next
from page;

-- name: journals
with page as (
    select execution_id, created_at < now() - $3::interval and (
        select status <> 'RUNNING' from noetl.execution where execution_id = journal.execution_id
    ) as expired
    from noetl.journal where execution_id > ($1::bigint[])[1] order by execution_id limit $2
), deleted as (
    delete from noetl.journal
    where not $4 and execution_id = any(array(select execution_id from page where expired))
    returning 1
)
select case when $4 then count(*) filter (where expired) else (select count(*) from deleted) end as rows,
       case when count(*) = $2 then array[max(execution_id)] end as next
from page;

-- name: commands
with page as (
    select event_id,
           status in ('COMPLETED', 'FAILED', 'CANCELLED') and completed_at < now() - $3::interval as expired
    from noetl.command where event_id > ($1::bigint[])[1] order by event_id limit $2
), deleted as (
    delete from noetl.command
    where not $4 and event_id = any(array(select event_id from page where expired))
    returning 1
)
select case when $4 then count(*) filter (where expired) else (select count(*) from deleted) end as rows,
       case when count(*) = $2 then array[max(event_id)] end as next
from page;

-- name: executions
-- One whose parent or child still runs is kept, since that may yet read it.
with page as (
    select execution_id, status <> 'RUNNING' and end_time < now() - $3::interval
        and not exists (select from noetl.execution as parent
                        where parent.execution_id = own.parent_execution_id and parent.status = 'RUNNING')
        and not exists (select from noetl.execution as child
                        where child.parent_execution_id = own.execution_id and child.status = 'RUNNING')
        as expired
    from noetl.execution as own where execution_id > ($1::bigint[])[1] order by execution_id limit $2
), deleted as (
    delete from noetl.execution
    where not $4 and execution_id = any(array(select execution_id from page where expired))
    returning 1
)
select case when $4 then count(*) filter (where expired) else (select count(*) from deleted) end as rows,
       case when count(*) = $2 then array[max(execution_id)] end as next
from page;

-- name: workers
with page as (
    select runtime_id, kind = 'worker_pool' and heartbeat < now() - $3::interval as expired
    from noetl.runtime where runtime_id > ($1::bigint[])[1] order by runtime_id limit $2
), deleted as (
    delete from noetl.runtime
    where not $4 and runtime_id = any(array(select runtime_id from page where expired))
      and heartbeat < now() - $3::interval
    returning 1
)
select case when $4 then count(*) filter (where expired) else (select count(*) from deleted) end as rows,
       case when count(*) = $2 then array[max(runtime_id)] end as next
from page;

-- name: set_aside
with page as (
    select set_aside_id, created_at < now() - $3::interval as expired
    from noetl.event_set_aside where set_aside_id > ($1::bigint[])[1] order by set_aside_id limit $2
), deleted as (
    delete from noetl.event_set_aside
    where not $4 and set_aside_id = any(array(select set_aside_id from page where expired))
    returning 1
)
select case when $4 then count(*) filter (where expired) else (select count(*) from deleted) end as rows,
       case when count(*) = $2 then array[max(set_aside_id)] end as next
from page;

-- name: incidents
with page as (
    select incident_id, cleared_at < now() - $3::interval
        and incident_id not in (select incident_id from noetl.due_incident) as expired
    from noetl.incident where incident_id > ($1::bigint[])[1] order by incident_id limit $2
), deleted as (
    delete from noetl.incident
    where not $4 and incident_id = any(array(select incident_id from page where expired))
    returning 1
)
select case when $4 then count(*) filter (where expired) else (select count(*) from deleted) end as rows,
       case when count(*) = $2 then array[max(incident_id)] end as next
from page;

-- name: events
with page as (
    select execution_id, event_id, created_at < (now() - $3::interval) at time zone 'UTC'
        and (select status from noetl.execution where execution_id = event.execution_id)
            is distinct from 'RUNNING' as expired
    from noetl.event
    where (execution_id, event_id) > (($1::bigint[])[1], ($1::bigint[])[2])
    order by execution_id, event_id limit $2
), deleted as (
    delete from noetl.event using page
    where not $4 and expired
      and (event.execution_id, event.event_id) = (page.execution_id, page.event_id)
    returning 1
)
select case when $4 then count(*) filter (where expired) else (select count(*) from deleted) end as rows,
       case when count(*) = $2 then max(array[execution_id, event_id]) end as next
from page;
