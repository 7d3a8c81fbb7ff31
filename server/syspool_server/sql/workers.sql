-- name: register
insert into noetl.runtime (name, runtime, status, capacity, labels, pid, hostname, meta)
values ($1, $2, $3, $4, $5::jsonb, $6, $7, $8::jsonb)
on conflict (name) do update
set runtime = excluded.runtime, status = excluded.status, capacity = excluded.capacity,
    labels = excluded.labels, pid = excluded.pid, hostname = excluded.hostname,
    meta = excluded.meta, heartbeat = now()
returning runtime_id;

-- name: heartbeat
update noetl.runtime
set heartbeat = now(), status = case status when 'offline' then 'ready' else status end
where name = $1
returning runtime_id;

-- name: deregister
update noetl.runtime set status = 'offline' where name = $1;

-- name: list
select runtime_id, name, kind, runtime, capacity, labels, pid, hostname, meta, heartbeat,
       case when heartbeat < now() - $1::interval then 'offline' else status end as status
from noetl.runtime
order by name;
