-- name: keep
insert into noetl.execution_trace (execution_id, traceparent, tracestate)
select execution_id, $2, $3 from noetl.execution where execution_id = $1
on conflict do nothing;

-- name: recall
select traceparent, tracestate from noetl.execution_trace where execution_id = $1;
