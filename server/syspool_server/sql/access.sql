-- name: token
select token_id, tenant, roles, label, revoked_at is not null as revoked
from noetl.token where sha256 = $1;

-- name: is_tenant
select exists (select from noetl.tenant where name = $1);

-- name: decider
select catalog_id, path, version, digest, tenant
from noetl.entry
where catalog_id = (select noetl.catalog_id_for($1, $2)) and digest is not null;

-- name: described
select meta, wasm from noetl.catalog left join noetl.module using (catalog_id) where catalog_id = $1;
