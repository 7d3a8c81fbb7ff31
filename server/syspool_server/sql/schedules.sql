-- name: due
select * from noetl.schedule_state
where changed_at is not null or next_tick <= now()
order by next_tick nulls first;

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
