-- name: lock_share
select pg_advisory_xact_lock(hashtextextended('syspool.share ' || $1 || ' ' || $2, 0));

-- name: count_running
select count(*) from noetl.command
where status in ('CLAIMED', 'RUNNING') and lease_expires_at > now()
  and pool = $1 and namespace = $2;

-- name: note_share
update noetl.command set most_at_once = $2, deferred = $3 where event_id = $1;

-- name: shares_with_deferred
select distinct pool, namespace from noetl.command where deferred;

-- name: call_up
-- The oldest deferred commands of a share, as many as it has room for.
with room as (
    select most_at_once - (
        select count(*) from noetl.command
        where status in ('CLAIMED', 'RUNNING') and pool = $1 and namespace = $2
    ) as free
    from noetl.command
    where deferred and pool = $1 and namespace = $2
    order by execution_id
    limit 1
), due as (
    select event_id from noetl.command
    where deferred and pool = $1 and namespace = $2
    order by execution_id
    limit greatest((select free from room), 0)
    for no key update skip locked
)
update noetl.command set deferred = false, notified_at = now()
where event_id = any(array(select event_id from due))
returning execution_id, event_id, command_id, step_name as step;
