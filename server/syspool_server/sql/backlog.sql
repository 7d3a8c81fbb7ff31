-- name: count_unfinished
-- Of one tenant, or with '' of none. It stops at $2, so that its cost has a bound.
select count(*) from (
    select from noetl.execution where status = 'RUNNING' and coalesce(tenant, '') = $1 limit $2
) as unfinished;
