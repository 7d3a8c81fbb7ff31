# system/outbox_publisher for a NoETL server, whose claims have no lease and keep no order, and
# which can neither park a row nor take one back. So every claimed row must be marked.
apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: outbox_publisher
  path: system/outbox_publisher
  description: Moves the rows of noetl.outbox to JetStream.

workload:
  batch: 100        # small, since a worker that is killed strands its batch
  max_batches: 100  # when started by hand; a resident pass takes one

x-internal-api: &internal_api
  kind: http
  method: POST
  auth: {type: bearer, credential: NOETL_INTERNAL_API_TOKEN}

# Five minutes, to outlast a restart of the server.
x-insist: &insist
  policy:
    rules:
      - when: "{{ output.status == 'error' and output.error.retryable }}"
        then: {do: retry, attempts: 300, backoff: fixed, delay: 1}

workflow:
  - step: start
    set: {ctx.batches: 0, ctx.published: 0, ctx.failed: 0}
    next: claim

  - step: claim
    tool:
      <<: *internal_api
      url: /api/internal/outbox/claim
      json: {limit: "{{ workload.batch }}"}
      timeout: 300  # the rows of a claim that was given up on would be stranded
    set: {ctx.batches: "{{ ctx.batches + 1 }}", ctx.unsent: []}
    next: publish

  - step: publish
    loop:
      in: "{{ claim.rows | sort(attribute='outbox_id') }}"
      iterator: row
      spec: {mode: parallel, max_in_flight: 1000}
    tool:
      kind: nats
      operation: js_publish
      subject: >-
        {{ row.subject if row.subject is not none else
           'noetl.events.default.default.' ~ row.execution_id | default('none') ~ '.0' }}
      data: "{{ row.payload }}"
      headers:
        Nats-Msg-Id: "{{ row.outbox_id }}:{{ row.execution_id }}:{{ row.event_id }}"
      ordering_key: "{{ none if row.execution_id is none else ctx.batches ~ '/' ~ row.execution_id }}"
      spec:
        policy:
          rules:
            - when: "{{ output.status == 'error' }}"
              then: {set: {ctx.unsent: "{{ ctx.unsent + [{'row': row, 'error': output.error}] }}"}}
    set:
      ctx.sent: >-
        {{ claim.rows | map(attribute='outbox_id')
           | reject('in', ctx.unsent | map(attribute='row.outbox_id') | list) | list }}
    next: mark_published

  - step: mark_published
    when: "{{ ctx.sent }}"
    tool:
      <<: *internal_api
      url: /api/internal/outbox/mark-published
      json: {outbox_ids: "{{ ctx.sent }}"}
      spec: *insist
    set: {ctx.published: "{{ ctx.published + ctx.sent | length }}"}
    next: mark_failed

  # `attempts` sets the back-off. A row that was only held back returns in a second, and one that
  # can never be published gets the longest wait that NoETL has, 256 s.
  - step: mark_failed
    loop: {in: "{{ ctx.unsent }}", iterator: failure, spec: {mode: parallel, max_in_flight: 4}}
    tool:
      <<: *internal_api
      url: /api/internal/outbox/mark-failed
      json:
        outbox_id: "{{ failure.row.outbox_id }}"
        error: "{{ failure.error.code }}: {{ failure.error.message }}"
        attempts: >-
          {{ 1 if failure.error.code == 'HELD_BACK' else
             failure.row.attempts if failure.error.retryable else 9 }}
      spec: *insist
    set: {ctx.failed: "{{ ctx.failed + mark_failed.stats.total }}"}
    next:
      - step: claim
        when: "{{ claim.claimed and not job.resident and ctx.batches < workload.max_batches }}"
      - step: end

  - step: end
    tool:
      kind: noop
      result:
        published: "{{ ctx.published }}"
        failed: "{{ ctx.failed }}"
        busy: "{{ claim.claimed > 0 }}"  # the worker starts the next pass at once
