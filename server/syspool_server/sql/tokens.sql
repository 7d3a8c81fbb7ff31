-- name: create
with tenant as (
    insert into noetl.tenant (name) values ($1) on conflict do nothing
)
insert into noetl.token (tenant, sha256, roles, label) values ($1, $2, $3, $4)
returning token_id, tenant, roles, label, created_at, revoked_at;

-- name: list
select token_id, tenant, roles, label, created_at, revoked_at
from noetl.token
where ($1::text is null or tenant = $1) and token_id > $2
order by token_id
limit $3;

-- name: revoke
update noetl.token set revoked_at = coalesce(revoked_at, now())
where token_id = $1 or sha256 = $2
returning token_id, tenant, roles, label, created_at, revoked_at;
