-- name: resolve
-- By id if one is given, else by path: that version, or the latest.
select catalog_id, path, version, digest, kind, tenant, overrides, overridable
from noetl.entry
where removed_at is null and catalog_id = coalesce($1, (
    select catalog_id from noetl.catalog
    where path = $2 and ($3::bigint is null or version = $3)
    order by version desc
    limit 1
));

-- name: for_tenant
select catalog_id, path, version, digest, kind, tenant, overrides, overridable
from noetl.entry
where catalog_id = (select noetl.catalog_id_for($1, $2));

-- name: is_overridable
select exists (select from noetl.head where path = $1 and overridable);

-- name: other_overrides
select path from noetl.head
where overrides = $1 and split_part(path, '/', 1) = split_part($2, '/', 1) and path <> $2
order by path;
