-- name: set_up
-- Every query here has an index to use, and a plan cached while a table was still empty would go
-- on scanning it. A server that freezes inside a transaction must not keep its locks.
set timezone = 'UTC';
set jit = off;
set enable_seqscan = off;
set default_transaction_isolation = 'read committed';
set statement_timeout = '25s';
set idle_in_transaction_session_timeout = '25s';

-- name: ping
select 1;
