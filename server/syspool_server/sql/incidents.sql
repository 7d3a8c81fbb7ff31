-- name: watching
select noetl.alerting()
    or exists (select from noetl.incident where cleared_at is null)
    or exists (select from noetl.failure_streak);

-- name: lock
select pg_try_advisory_xact_lock(hashtextextended('syspool.incidents', 0));

-- name: forget_silent_workers
delete from noetl.failure_streak where worker_id <> '' and reported_at < now() - $1::interval;

-- name: clear
-- Trouble that began after an incident last changed is a new one, however short the gap was.
update noetl.incident set cleared_at = clock_timestamp()
where cleared_at is null and not exists (
    select from noetl.trouble
    where (trouble.kind, trouble.subject) = (incident.kind, incident.subject)
      and trouble.since <= incident.changed_at
);

-- name: open_and_count
-- What is unchanged is left out beforehand, since `on conflict` would lock its row, which writes.
insert into noetl.incident as before (kind, subject, count, error, opened_at, changed_at)
select kind, subject, count, error, seen_at, seen_at
from noetl.trouble, greatest(since, statement_timestamp()) as seen_at
where noetl.alerting() and not exists (
    select from noetl.incident
    where cleared_at is null
      and (incident.kind, incident.subject, incident.count) = (trouble.kind, trouble.subject, trouble.count)
)
on conflict (kind, subject) where cleared_at is null do update
set count = excluded.count, error = excluded.error,
    changed_at = greatest(before.changed_at, excluded.changed_at);

-- name: note_resident
insert into noetl.failure_streak (path, worker_id, failures, error)
select $1, $2, $3, $4 where noetl.alerting()
on conflict (path, worker_id) do update
set failures = excluded.failures, error = excluded.error, reported_at = clock_timestamp();

-- name: forget_resident
delete from noetl.failure_streak where path = $1 and worker_id = $2;

-- name: claim
update noetl.incident set leased_until = now() + $2::interval
where incident_id = any(array(
    select incident_id from noetl.due_incident
    where leased_until < now()
    order by incident_id
    limit $1
    for no key update skip locked
))
returning *, extract(epoch from changed_at - opened_at)::float8 as seconds;

-- name: settle
update noetl.incident
set sent_at = case when $2 then now() end, due_count = $3, due_seconds = $4,
    leased_until = '-infinity'
where incident_id = $1 and sent_at is null
returning true;

-- name: list
select *, extract(epoch from changed_at - opened_at)::float8 as seconds
from noetl.incident
where cleared_at is null or incident_id in (select incident_id from noetl.due_incident)
order by incident_id
limit 1000;

-- name: alerting
select noetl.alerting();
