-- A wake is due at greatest(next_wake_at, lease_expires_at): the first is null while one runs,
-- unless a file was loaded meanwhile, and the second is null between two.

-- name: declare
update noetl.bootstrap
set file = $1, digest = $2, initialisers = $3::json, file_error = null, next_wake_at = now();

-- name: refuse
update noetl.bootstrap set file_error = $1;

-- name: begin
-- A worker with another file than the one loaded last lets $6 pass first. During a rolling update
-- it would otherwise put back the flags that the new file has just replaced.
update noetl.bootstrap
set file = $1, digest = $2, initialisers = $3::json, worker_id = $4,
    wake_id = noetl.snowflake_id(), lease_expires_at = now() + $5::interval,
    last_wake_at = now(), next_wake_at = null
where digest is null
   or greatest(next_wake_at, lease_expires_at)
      + case when digest = $2 then '0' else $6::interval end <= now()
returning wake_id;

-- name: wait
select lease_expires_at is not null as is_held,
       greatest(next_wake_at, lease_expires_at)
       + case when digest = $1 then '0' else $2::interval end - now() as remaining
from noetl.bootstrap;

-- name: renew
-- A lapsed lease comes back to life if nobody has taken it over yet.
update noetl.bootstrap set lease_expires_at = now() + $2::interval
where wake_id = $1 and lease_expires_at is not null
returning worker_id;

-- name: finish
update noetl.bootstrap
set lease_expires_at = null, state = $2, error = $3,
    next_wake_at = coalesce(next_wake_at, now() + $4::interval)
where wake_id = $1 and lease_expires_at is not null
returning worker_id;

-- name: forget_withdrawn
-- A failure is of no interest once the file has dropped its initialiser, or asks for another flag.
delete from noetl.bootstrap_failure
where (name, flag) not in (select * from unnest($1::text[], $2::text[]));

-- name: flags
select key, value from noetl.config where workspace = $1 and type = $2 and key = any($3);

-- name: metadata
select distinct on (path) path, meta from noetl.catalog
where path = any($1) and removed_at is null
order by path, version desc;

-- name: note_failure
with before as (select error from noetl.bootstrap_failure where name = $1)
insert into noetl.bootstrap_failure as failure (name, flag, error) values ($1, $2, $3)
on conflict (name) do update
set error = $3, failed_at = now(), attempts = failure.attempts + 1
returning $3 is distinct from (select error from before) as is_new;

-- name: clear_failure
delete from noetl.bootstrap_failure where name = $1 returning name;

-- name: status
select file, file_error, initialisers, worker_id, last_wake_at, error,
       case when digest is null then 'unconfigured'
            when lease_expires_at > now() then 'running'
            when greatest(next_wake_at, lease_expires_at) <= now() then 'pending'
            else state
       end as state,
       case when lease_expires_at > now() then null
            else greatest(next_wake_at, lease_expires_at)
       end as next_wake_at
from noetl.bootstrap;

-- name: failures
select name, flag, error, attempts, failed_at from noetl.bootstrap_failure;

-- name: summon
-- Once for each wake that was cut short or has left work to do, when it is $1 overdue.
update noetl.bootstrap set summoned_at = now()
where (state is distinct from 'converged' or lease_expires_at is not null)
  and greatest(next_wake_at, lease_expires_at) + $1::interval < now()
  and greatest(next_wake_at, lease_expires_at) > coalesce(summoned_at, '-infinity')
returning true;
