-- What a schedule's `when` can name. Each is asked every second while a tick waits, so it must be
-- cheap and only read.

-- name: incidents_due
select exists (select from noetl.due_incident where leased_until < now()) and noetl.alerting();

-- name: credentials_due
select noetl.credentials_due();
