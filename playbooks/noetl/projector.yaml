# system/projector for a NoETL server, which refuses a whole batch for one bad event and does not
# say which. So a refused batch is halved until the bad events stand alone.
apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: projector
  path: system/projector
  description: Moves events from the stream NOETL_EVENTS into the table noetl.event.

workload:
  batch: 200
  max_batches: 100  # when started by hand; a resident pass takes one

workflow:
  - step: start
    set: {ctx.batches: 0, ctx.projected: 0, ctx.duplicates: 0, ctx.refused: 0}
    next: pull

  - step: pull
    tool:
      kind: subscription
      source: nats
      stream: NOETL_EVENTS
      consumer: system-projector-0
      batch: "{{ workload.batch }}"
      timeout_ms: "{{ 250 if job.resident else 0 }}"
      ack: on_success  # if a later step fails, the batch is delivered again
    set: {ctx.batches: "{{ ctx.batches + 1 }}", ctx.parts: "{{ [pull.messages] }}"}
    next:
      - {step: project, when: "{{ pull.count }}"}
      - {step: end}

  - step: project
    tool:
      kind: http
      method: POST
      url: /api/internal/events/project
      auth: {type: bearer, credential: NOETL_INTERNAL_API_TOKEN}
      json: {events: "{{ ctx.parts[0] | map(attribute='data') | list }}"}
      spec:
        policy:
          rules:
            - when: "{{ output.status != 'error' }}"
              then:
                set:
                  ctx.projected: "{{ ctx.projected + output.data.projected }}"
                  ctx.duplicates: "{{ ctx.duplicates + output.data.duplicates }}"
                  ctx.refusal: null
            # NoETL answers 500 to an outage too. Only Postgres's words for bad data blame the events.
            - when: >-
                {{ output.error.code == 'HTTP_422' or output.error.code == 'HTTP_500' and
                   ['violates', 'invalid input syntax', 'out of range', 'unsupported Unicode']
                   | select('in', output.data | string) | list }}
              then: {set: {ctx.refusal: "{{ output.data | string | truncate(500) }}"}}
    set: {ctx.part: "{{ ctx.parts[0] }}", ctx.parts: "{{ ctx.parts[1:] }}"}
    next:
      - {step: halve, when: "{{ ctx.refusal and ctx.part | length > 1 }}"}
      - {step: skip, when: "{{ ctx.refusal }}"}
      - {step: again}

  - step: halve
    set:
      ctx.parts: "{{ ctx.part | slice(2) | list + ctx.parts }}"
    next: project

  # The event stays in the stream, and the worker's log says where.
  - step: skip
    tool:
      kind: python
      input: {seq: "{{ ctx.part[0].metadata.stream_seq }}", refusal: "{{ ctx.refusal }}"}
      code: |
        print(f"skipped message {seq} of NOETL_EVENTS: {refusal}")
    set: {ctx.refused: "{{ ctx.refused + 1 }}"}
    next: again

  - step: again
    next:
      - {step: project, when: "{{ ctx.parts }}"}
      - {step: pull, when: "{{ not job.resident and ctx.batches < workload.max_batches }}"}
      - {step: end}

  - step: end
    tool:
      kind: noop
      result:
        projected: "{{ ctx.projected }}"
        duplicates: "{{ ctx.duplicates }}"
        refused: "{{ ctx.refused }}"
        busy: "{{ pull.count > 0 }}"  # the worker starts the next pass at once
