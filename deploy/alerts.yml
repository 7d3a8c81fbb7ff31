# Prometheus alert rules for syspool. docs/operations.md says what to do about each, under its name.
#
# Every server replica reports the same figures for the outbox, the projector and the pools, hence
# the `max`. It keeps `job` and `namespace`, so that one Prometheus can watch several installations.
# No rule fires because a pool has no worker, since an idle pool may scale to zero.
groups:
  - name: syspool-server
    rules:
      - alert: SyspoolServerDown
        expr: absent(syspool_server_dependency_up)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No syspool server can be scraped.

      - alert: SyspoolDependencyDown
        expr: syspool_server_dependency_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use {{ $labels.dependency }}."

      - alert: SyspoolServerErrors
        expr: >
          sum by (job, namespace) (rate(syspool_server_request_seconds_count{status=~"5.."}[5m]))
          / sum by (job, namespace) (rate(syspool_server_request_seconds_count[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests end in a server error."

      - alert: SyspoolOutboxStalled
        expr: max by (job, namespace) (syspool_outbox_oldest_seconds) > 120
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "An outbox row has waited {{ $value | humanizeDuration }} to be published."

      - alert: SyspoolOutboxRowsParked
        expr: max by (job, namespace) (syspool_outbox_parked_rows) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Outbox rows that the publisher gave up on: {{ $value }}."

      - alert: SyspoolProjectionLagging
        expr: max by (job, namespace, shard) (syspool_projection_oldest_seconds) > 120
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "Shard {{ $labels.shard }} is {{ $value | humanizeDuration }} behind the stream."

      - alert: SyspoolEventsSetAside
        expr: sum by (job, namespace) (increase(syspool_server_events_set_aside_total[30m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Some events could not be stored in the log.

      - alert: SyspoolCommandsWaiting
        expr: max by (job, namespace, pool) (syspool_commands_oldest_seconds) > 120
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "A command has waited {{ $value | humanizeDuration }} for {{ $labels.pool }}."

      - alert: SyspoolClaimsLapsing
        expr: sum by (job, namespace) (increase(syspool_server_claims_lapsed_total[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Workers keep dying or falling silent while they hold commands.

  - name: syspool-worker
    rules:
      - alert: SyspoolWorkerNotReady
        expr: syspool_worker_check_failing{check!="policy"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} fails its {{ $labels.check }} check."

      - alert: SyspoolPolicyRefused
        expr: syspool_worker_check_failing{check="policy"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses the policy file, and would not start with it."

      - alert: SyspoolResidentFailing
        expr: max by (job, namespace, path) (syspool_worker_resident_failures) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.path }} keeps failing."

      - alert: SyspoolCommandsFailing
        expr: >
          sum by (job, namespace) (
            increase(syspool_worker_execution_seconds_count{kind="command", outcome="failed"}[10m])
          ) > (
            0.5 * sum by (job, namespace) (
              increase(syspool_worker_execution_seconds_count{kind="command"}[10m])
            ) > 5
          )
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than half of the commands fail.

      - alert: SyspoolSystemPlaybookDenied
        expr: sum by (job, namespace) (increase(syspool_worker_denials_total{owner="system"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The policy denied something to a playbook under system/.
