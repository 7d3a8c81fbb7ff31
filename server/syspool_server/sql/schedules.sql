-- name: due
-- However many schedules a tenant has, a round takes few of them, and none while it has $1 runs.
with state as materialized (
    select path, tenant, changed_at, next_tick, fault_at,
           sum(cardinality(running)) over (partition by tenant) as running_for_tenant
    from noetl.schedule_state
), due as (
    select path, row_number() over (
        partition by tenant order by changed_at, fault_at nulls first, next_tick
    ) as place
    from state
    where changed_at is not null
       or next_tick <= now() and (tenant is null or running_for_tenant < $1)
)
select schedule_state.* from due join noetl.schedule_state using (path)
where tenant is null or place <= 2 * $1
order by place;

-- name: payload
select coalesce(nullif(meta #> '{schedule,payload}', 'null'), '{}')
    || jsonb_build_object('scheduled_at', $2::text)
from noetl.catalog where catalog_id = $1;

-- name: seconds_to_next
select extract(epoch from min(next_tick) - clock_timestamp())::float8
from noetl.schedule where next_tick > $1;

-- name: now
select clock_timestamp();

-- name: lock
-- A tenant's schedules share one lock, so that no two replicas both take its last free place.
select true from noetl.schedule
where path = $1
  and pg_try_advisory_xact_lock(hashtextextended('syspool.schedule ' || coalesce($2, $1), 0))
for update skip locked;

-- name: get
select * from noetl.schedule_state where path = $1;

-- name: running_for_tenant
select coalesce(sum(cardinality(running)), 0) from noetl.schedule_state
where starts_with(path, $1 || '/');

-- name: move
update noetl.schedule set next_tick = $2, changed_at = null, fault = $3, fault_at = null
where path = $1;

-- name: note_run
update noetl.schedule set last_tick = $2, runs = $3, failures = $4 where path = $1;

-- name: note_fault
update noetl.schedule set fault = $3, fault_at = now() where path = $1 and catalog_id = $2;

-- name: list
select * from noetl.schedule_state where $1::text is null or tenant = $1 order by path;
