apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: scheduled_cleanup
  path: system/scheduled_cleanup
  description: Deletes finished records once they are older than their retention period.
  schedule: {cron: "17 3 * * *", max_running: 1}

# A period of 0 keeps those records for ever.
workload:
  outbox_retention_days: 7      # published rows only
  journal_retention_days: 7
  command_retention_days: 7
  execution_retention_days: 30
  set_aside_retention_days: 30
  incident_retention_days: 30
  event_retention_days: 0
  runtime_stale_minutes: 60     # workers that have fallen silent
  batch: 2000                   # rows looked at in one transaction
  dry_run: false                # count, and delete nothing

workflow:
  - step: start
    tool:
      kind: python
      input: {inputs: "{{ workload }}"}
      code: |
        for name, value in inputs.items():
            if name.endswith(("_days", "_minutes")) and type(value) not in (int, float):
                raise ValueError(f"{name} must be a number, not {value!r}")
    next: plan

  # An execution takes its journal and its command with it, so those are counted first.
  - step: plan
    set:
      ctx.counts: {}
      ctx.days:
        outbox: "{{ workload.outbox_retention_days }}"
        journals: "{{ workload.journal_retention_days }}"
        commands: "{{ workload.command_retention_days }}"
        executions: "{{ workload.execution_retention_days }}"
        set_aside: "{{ workload.set_aside_retention_days }}"
        incidents: "{{ workload.incident_retention_days }}"
        events: "{{ workload.event_retention_days }}"
        workers: "{{ workload.runtime_stale_minutes / 1440 }}"
    next: sweep

  # The server never deletes what is unfinished, unpublished or parked, whatever the period.
  - step: sweep
    loop: {in: "{{ ctx.days }}", iterator: period}
    tool:
      - name: begin
        kind: noop
        spec:
          policy:
            rules:
              - {when: "{{ period.value <= 0 }}", then: {do: break}}
              - else: {then: {set: {iter.rows: 0, iter.after: null}}}
      - name: one_batch
        kind: http
        method: POST
        url: /api/internal/cleanup/sweep
        auth: {type: bearer, credential: NOETL_INTERNAL_API_TOKEN}
        json:
          records: "{{ period.key }}"
          older_than_seconds: "{{ period.value * 86400 }}"
          limit: "{{ workload.batch }}"
          after: "{{ iter.after }}"
          dry_run: "{{ workload.dry_run }}"
        spec:
          policy:
            rules:
              - when: "{{ output.status == 'error' and output.error.retryable }}"
                then: {do: retry, attempts: 6, backoff: exponential, delay: 0.5}
              - {when: "{{ output.status == 'error' }}", then: {do: fail}}
              - when: "{{ output.data.next }}"
                then:
                  do: jump
                  to: one_batch
                  set:
                    iter.rows: "{{ iter.rows + output.data.rows }}"
                    iter.after: "{{ output.data.next }}"
              - else:
                  then:
                    set:
                      ctx.counts: >-
                        {{ dict(ctx.counts.items() | list
                                + [(period.key, iter.rows + output.data.rows)]) }}
    next: end

  - step: end
    tool:
      kind: noop
      result: {dry_run: "{{ workload.dry_run }}", rows: "{{ ctx.counts }}"}
