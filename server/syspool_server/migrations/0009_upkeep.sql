-- Schedules, the incidents that system/notify_alert is woken for, and an index for retention.

-- One row for each path whose latest version has a `metadata.schedule`.
create table noetl.schedule (
    path text primary key,
    catalog_id bigint not null references noetl.catalog on delete cascade,
    spec jsonb not null,  -- without the payload, which may be large and is read only at a tick
    changed_at timestamptz,  -- set until a server has worked out `next_tick` from it
    next_tick timestamptz,  -- null if there is none
    last_tick timestamptz,
    runs bigint[] not null default '{}',  -- the last execution, then those that had not ended by then
    failures integer not null default 0,  -- in a row, before the last execution
    fault text,  -- why the tick that is due could not start
    fault_at timestamptz
);

-- The part of a schedule that decides its ticks.
create function noetl.schedule_times(spec jsonb) returns text[] language sql immutable as $$
    select array[coalesce(spec ->> 'cron', spec #>> '{}'), coalesce(spec ->> 'timezone', 'UTC')]
$$;

-- A trigger, so that every way of changing the catalog changes the schedule in the same commit.
create function noetl.follow_catalog() returns trigger language plpgsql as $$
declare
    latest record;
begin
    select catalog_id, nullif(meta -> 'schedule', 'null') as spec into latest
    from noetl.head join noetl.catalog using (catalog_id) where head.path = new.path;
    if latest.spec is null then
        delete from noetl.schedule where path = new.path;
        return null;
    end if;
    if jsonb_typeof(latest.spec) = 'object' then
        latest.spec := latest.spec - 'payload';
    end if;
    insert into noetl.schedule as before (path, catalog_id, spec, changed_at)
    values (new.path, latest.catalog_id, latest.spec, clock_timestamp())
    on conflict (path) do update
    set catalog_id = excluded.catalog_id, spec = excluded.spec,
        failures = 0, fault = null, fault_at = null,
        changed_at = case
            when noetl.schedule_times(before.spec) <> noetl.schedule_times(excluded.spec)
                or before.next_tick is null
            then clock_timestamp() else before.changed_at
        end;
    return null;
end $$;

create trigger scheduled after insert or update of meta, removed_at on noetl.catalog
    for each row execute function noetl.follow_catalog();

create view noetl.schedule_state as
select schedule.path, schedule.catalog_id, entry.version, entry.tenant, clock_timestamp() as now,
       spec, changed_at, next_tick, last_tick, failures, fault, fault_at,
       array(select execution_id from noetl.execution
             where execution_id = any(runs) and status = 'RUNNING') as running,
       runs[1] as last_execution_id, last.status as last_status, last.end_time as last_ended_at
from noetl.schedule
join noetl.entry using (catalog_id)
left join noetl.execution as last on last.execution_id = runs[1];

-- Only workers know the webhook. The last ones alive speak for a pool that has scaled to zero.
create function noetl.alerting() returns boolean language sql stable as $$
    with system_worker as (
        select heartbeat, labels from noetl.runtime where labels ->> 'pool' = 'system'
    )
    select exists (
        select from system_worker
        where labels -> 'alerts' = 'true'
          and heartbeat >= (select max(heartbeat) from system_worker) - interval '1 minute'
    )
$$;

-- A system playbook's failures in a row: of its commands, or of its passes on one worker.
create table noetl.failure_streak (
    path text not null,
    worker_id text not null,  -- empty for commands
    failures bigint not null,
    error text,
    since timestamptz not null default clock_timestamp(),
    reported_at timestamptz not null default clock_timestamp(),
    primary key (path, worker_id)
);

create function noetl.count_failures() returns trigger language plpgsql as $$
declare
    playbook constant text := (select path from noetl.catalog where catalog_id = new.catalog_id);
begin
    if new.status = 'COMPLETED' then
        delete from noetl.failure_streak where path = playbook and worker_id = '';
    elsif starts_with(playbook, 'system/') and noetl.alerting() then
        insert into noetl.failure_streak as streak (path, worker_id, failures, error)
        values (playbook, '', 1, left(new.error, 2000))
        on conflict (path, worker_id) do update
        set failures = streak.failures + 1, error = excluded.error, reported_at = clock_timestamp();
    end if;
    return null;
end $$;

-- A tenant's runs do not count, or it could raise and clear the operator's alarms at will.
create trigger ended after update of status on noetl.execution for each row
    when (old.status = 'RUNNING' and new.status in ('COMPLETED', 'FAILED') and new.tenant is null)
    execute function noetl.count_failures();

-- What is wrong right now. It does not depend on the outbox flowing.
create view noetl.trouble as
select 'parked_rows' as kind, 'noetl.outbox' as subject, count(*) as count, min(updated_at) as since,
       left((array_agg(last_error order by outbox_id desc))[1], 2000) as error
from (select outbox_id, updated_at, last_error from noetl.outbox
      where status = 'PARKED' order by outbox_id limit 1000) as parked
having count(*) > 0
union all
select case worker_id when '' then 'failing_commands' else 'failing_resident' end, path,
       sum(failures)::bigint, min(since), (array_agg(error order by reported_at desc))[1]
from noetl.failure_streak
group by 1, 2;

-- One unbroken stretch of a trouble.
create table noetl.incident (
    incident_id bigint primary key default noetl.snowflake_id(),
    kind text not null,
    subject text not null,
    count bigint not null,
    error text,
    opened_at timestamptz not null default now(),
    changed_at timestamptz not null default now(),  -- when the count last did
    cleared_at timestamptz,
    sent_at timestamptz,
    -- The playbook wants to see it once it has reached both. A null count is never reached.
    due_count bigint default 0,
    due_seconds double precision not null default 0,
    leased_until timestamptz not null default '-infinity'
);

create unique index incident_open on noetl.incident (kind, subject) where cleared_at is null;
create index incident_unsent on noetl.incident (incident_id) where sent_at is null;

-- One that has cleared stays due, so a webhook that was down still hears of it.
create view noetl.due_incident as
select * from noetl.incident
where sent_at is null and count >= due_count
  and extract(epoch from changed_at - opened_at) >= due_seconds;

-- Retention keeps an execution for as long as a child of it runs.
create index execution_running_child on noetl.execution (parent_execution_id)
    where status = 'RUNNING' and parent_execution_id is not null;

-- The W3C trace context of an execution's first notification, if it was sampled.
create table noetl.execution_trace (
    execution_id bigint primary key references noetl.execution on delete cascade,
    traceparent text not null,
    tracestate text
);
