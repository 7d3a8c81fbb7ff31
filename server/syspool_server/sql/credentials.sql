-- name: read
select revision, sealed from noetl.credential where credential_id = $1;

-- name: lease
insert into noetl.credential as stored (credential_id, revision, holder, held_until)
values ($1, $2, $3, now() + make_interval(secs => $4))
on conflict (credential_id) do update
set holder = excluded.holder, held_until = excluded.held_until
where stored.revision = excluded.revision
  and (stored.holder is null or stored.holder = excluded.holder or stored.held_until <= now())
returning true;

-- name: store
-- A lapsed lease is no reason to refuse: this may be the only copy of a new refresh token.
update noetl.credential
set revision = revision + 1, sealed = $3, holder = null, held_until = null, due_at = now()
where credential_id = $1 and revision = $2
returning true;

-- name: release
update noetl.credential set holder = null, held_until = null
where credential_id = $1 and holder = $2
returning true;

-- name: schedule
update noetl.credential
set due_at = now() + make_interval(secs => ($2::float8[])[array_position($1::text[], credential_id)])
where credential_id = any($1) or due_at <= now()
returning true;
