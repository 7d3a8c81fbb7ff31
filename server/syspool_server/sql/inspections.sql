-- name: structure
select structure from noetl.module where catalog_id = $1;

-- name: entry_that_ran
-- Even if it has been removed since.
select catalog_id, path, version, digest, kind, tenant, overrides, overridable
from noetl.entry
where catalog_id = $1;
