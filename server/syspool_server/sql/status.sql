-- Dashboards ask every second, so nothing here may read the outbox's backlog or history.

-- name: outbox
select now() as at,
       coalesce(sum(change), 0)::bigint
           + (select count(*) from (
                  select from noetl.outbox where status = 'IN_FLIGHT'
                  order by coalesce(locked_at, '-infinity')
              ) as leased) as pending,
       -- Applications write `created_at`, so it can be anything.
       (select extract(epoch from now() - least(greatest(created_at, 'epoch'), now()))::float8
        from noetl.outbox where status in ('PENDING', 'FAILED', 'IN_FLIGHT')
        order by outbox_id limit 1) as oldest_seconds,
       coalesce(sum(parked), 0)::bigint as parked,
       coalesce(sum(published), 0)::bigint as published_total
from noetl.outbox_tally;

-- name: commands
select pool,
       count(*) filter (where state = 'waiting') as waiting,
       extract(epoch from now() - min(created_at) filter (where state = 'waiting'))::float8
           as oldest_seconds,
       count(*) filter (where state = 'deferred') as deferred,
       count(*) filter (where state = 'running') as running
from (
    select pool, created_at, case when deferred then 'deferred' else 'waiting' end as state
    from noetl.command where status = 'PENDING'
    union all
    select pool, created_at, 'running' from noetl.command where status in ('CLAIMED', 'RUNNING')
) as open
group by pool;

-- name: workers
select name, labels ->> 'pool' as pool, capacity, meta, heartbeat as last_seen,
       status <> 'offline' and heartbeat >= now() - $1::interval as online,
       greatest(extract(epoch from now() - heartbeat), 0)::float8 as silent_seconds
from noetl.runtime
where heartbeat >= now() - $2::interval
order by pool, name;
