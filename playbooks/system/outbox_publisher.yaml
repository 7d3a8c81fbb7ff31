apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: outbox_publisher
  path: system/outbox_publisher
  description: Moves the rows of noetl.outbox to JetStream, in order for each execution.
  resident: {copies: 2}  # so that one slow batch does not hold up other executions

workload:
  batch: 1000
  max_batches: 100       # when started by hand
  pass_batches: 5        # in a resident pass; a new version takes over between passes
  max_delay_seconds: 10  # between two tries of a row
  stray_attempts: 5      # before a row that no stream takes is parked

# The worker attaches the token. The playbook only names it.
x-internal-api: &internal_api
  kind: http
  method: POST
  auth: {type: bearer, credential: NOETL_INTERNAL_API_TOKEN}

workflow:
  - step: start
    set:
      ctx.batches: 0
      ctx.most: "{{ workload.pass_batches if job.resident else workload.max_batches }}"
      ctx.published: 0
      ctx.failed: 0
      ctx.sent: []  # in the stream, and not yet marked
    next: claim

  # A claim is a lease: if this worker dies, the rows come back.
  - step: claim
    tool:
      <<: *internal_api
      url: /api/internal/outbox/claim
      json: {limit: "{{ workload.batch }}", wait_ms: "{{ 250 if job.resident else 0 }}"}
    set: {ctx.next: "{{ claim.data }}"}
    next: take_batch

  - step: take_batch
    set:
      ctx.batch: "{{ ctx.next }}"
      ctx.next: null
      ctx.batches: "{{ ctx.batches + 1 }}"
      ctx.sent_before: "{{ ctx.sent }}"
      ctx.unsent: []
    next: [mark_previous, publish]  # side by side; `go_on` waits for both

  # Under a backlog, Postgres marks the last batch and prepares the next while this one is published.
  - step: mark_previous
    when: "{{ ctx.sent_before }}"
    tool:
      <<: *internal_api
      url: /api/internal/outbox/mark-published
      json: {outbox_ids: "{{ ctx.sent_before }}"}
      spec: &retry  # worth some patience, or the rows wait for their lease to run out
        policy:
          rules:
            - when: "{{ output.status == 'error' and output.error.retryable }}"
              then: {do: retry, attempts: 6, backoff: exponential, delay: 0.1}
    next: claim_ahead

  - step: claim_ahead
    when: "{{ ctx.batch.lease and ctx.batch.claimed == workload.batch and ctx.batches < ctx.most }}"
    tool:
      <<: *internal_api
      url: /api/internal/outbox/claim
      json: {limit: "{{ workload.batch }}", behind: "{{ ctx.batch.lease }}"}
      spec: {policy: {rules: [{when: "{{ output.status == 'error' }}", then: {do: continue}}]}}
    set: {ctx.next: "{{ claim_ahead.data if claim_ahead.claimed else none }}"}
    next: go_on

  - step: publish
    loop: {in: "{{ ctx.batch.rows }}", iterator: row, spec: {mode: parallel, max_in_flight: 1000}}
    tool:
      kind: nats
      operation: js_publish
      subject: >-
        {{ row.subject if row.subject is not none else
           'noetl.events.default.default.' ~ row.execution_id | default('none')
           ~ '.' ~ row.execution_id | default(0) % job.shard_count }}
      data: "{{ row.payload | tojson if row.payload is string else row.payload }}"
      headers:
        # The stream stores a row once, however often it is sent.
        Nats-Msg-Id: "{{ row.outbox_id }}:{{ row.execution_id }}:{{ row.event_id }}{{ ':again' if _attempt > 1 }}"
      # When a row fails, the later rows of its execution in this batch are held back.
      ordering_key: >-
        {{ none if row.execution_id is none or _attempt > 1 else ctx.batches ~ '/' ~ row.execution_id }}
      spec:
        policy:
          rules:
            # After an election, NATS can refuse the id of a message that it lost for two minutes.
            - when: >-
                {{ output.status == 'error' and output.error.code == 'ID_IN_PROCESS'
                   and row.attempts >= 5 and _attempt == 1 }}
              then: {do: retry, delay: 0}
            - when: "{{ output.status == 'error' }}"
              then: {set: {ctx.unsent: "{{ ctx.unsent + [{'row': row, 'error': output.error}] }}"}}
    set:
      ctx.sent: >-
        {{ ctx.batch.rows | map(attribute='outbox_id')
           | reject('in', ctx.unsent | map(attribute='row.outbox_id') | list) | list }}
    next: go_on

  - step: go_on
    set: {ctx.published: "{{ ctx.published + ctx.sent | length }}"}
    next:
      - {step: take_batch, when: "{{ ctx.next and not ctx.unsent }}"}
      - step: mark_published

  - step: mark_published
    when: "{{ ctx.sent }}"
    tool:
      <<: *internal_api
      url: /api/internal/outbox/mark-published
      json: {outbox_ids: "{{ ctx.sent }}"}
      spec: *retry
    set: {ctx.sent: []}
    next: mark_failed

  # What can never be published is parked at once. No stream for noetl.events.> is an outage, and
  # is tried for ever; no stream for another subject is taken for a mistake after a few tries.
  - step: mark_failed
    loop:
      in: "{{ ctx.unsent | rejectattr('error.code', 'eq', 'HELD_BACK') | list }}"
      iterator: failure
      spec: {mode: parallel, max_in_flight: 8}
    tool:
      <<: *internal_api
      url: /api/internal/outbox/mark-failed
      json:
        outbox_id: "{{ failure.row.outbox_id }}"
        lease: "{{ ctx.batch.lease }}"
        error: "{{ failure.error.code }}: {{ failure.error.message }}"
        attempts: "{{ failure.row.attempts }}"
        max_delay_seconds: "{{ workload.max_delay_seconds }}"
        park: >-
          {{ not failure.error.retryable
             or (failure.error.code in ['NO_STREAM', 'TIMEOUT']
                 and failure.row.attempts >= workload.stray_attempts
                 and failure.row.subject is not none
                 and not failure.row.subject.startswith('noetl.events.')) }}
      spec: *retry
    set: {ctx.failed: "{{ ctx.failed + mark_failed.stats.total }}"}
    next: release

  # After a failure, what is still leased must wait for it. It has not been tried, and loses no attempt.
  - step: release
    when: "{{ ctx.unsent }}"
    loop: {in: "{{ [ctx.next, ctx.batch] | select | list }}", iterator: held}
    tool:
      <<: *internal_api
      url: /api/internal/outbox/release
      json: {outbox_ids: "{{ held.rows | map(attribute='outbox_id') | list }}", lease: "{{ held.lease }}"}
      spec: *retry
    next:
      - {step: claim, when: "{{ ctx.batch.claimed and not job.resident and ctx.batches < ctx.most }}"}
      - step: rest

  # A pass costs much the same for 5 rows as for 50, so under a steady trickle let some gather.
  - step: rest
    when: "{{ job.resident and 2 <= ctx.batch.claimed < workload.batch / 4 }}"
    tool: {kind: python, code: "import time; time.sleep(0.06)"}
    next: end

  - step: end
    tool:
      kind: noop
      result:
        published: "{{ ctx.published }}"
        failed: "{{ ctx.failed }}"
        busy: "{{ ctx.batch.claimed > 0 }}"  # the worker starts the next pass at once
