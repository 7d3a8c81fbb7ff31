-- name: lock
-- Held while a quota is checked and used.
select pg_advisory_xact_lock(hashtextextended('syspool.quota ' || $1, 0));

-- name: plugins_used
select count(*), coalesce(sum(octet_length(bytes)), 0)
from noetl.plugin_module where starts_with(path, $1 || '/');

-- name: objects_used
-- `0` follows `/`.
select count(*), coalesce(sum(octet_length(bytes)), 0)
from noetl.object_store where object_key >= $1 || '/' and object_key < $1 || '0';

-- name: results_used
select count(*), coalesce(sum(octet_length(data)), 0)
from noetl.result_store where execution_id = $1;

-- name: versions_used
select count(*), coalesce(sum(document_bytes + coalesce(stored_bytes, 0)), 0)
from noetl.catalog left join noetl.module using (catalog_id) where starts_with(path, $1 || '/');

-- name: delete_removed_versions
-- Those that an execution ran stay for its replay, until retention has deleted it.
delete from noetl.catalog
where starts_with(path, $1 || '/') and removed_at is not null
  and not exists (select from noetl.execution where catalog_id = catalog.catalog_id);
