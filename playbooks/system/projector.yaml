apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: projector
  path: system/projector
  description: Moves events from the stream NOETL_EVENTS into the table noetl.event.
  resident: {copies: 2, sharded: true}  # for each shard, one copy pulls while the other stores

workload:
  batch: 1000
  max_batches: 100  # when started by hand; a resident pass takes one

workflow:
  # A resident pass serves one shard. Started by hand, the playbook takes turns at all of them.
  - step: start
    set:
      ctx.shards: "{{ job.shards }}"
      ctx.batches: 0
      ctx.projected: 0
      ctx.duplicates: 0
      ctx.set_aside: 0
    next: pull

  - step: pull
    tool:
      kind: subscription
      source: nats
      stream: NOETL_EVENTS
      consumer: "system-projector-{{ ctx.shards[0] }}"
      batch: "{{ workload.batch }}"
      timeout_ms: "{{ 250 if job.resident else 0 }}"
      ack: manual  # if a later step fails, the batch is delivered again
    set: {ctx.messages: "{{ pull.messages }}"}
    next:
      - {step: leave_other_shards, when: "{{ pull.count }}"}
      - {step: again}

  # Shard k takes noetl.events.*.*.*.k. Shard 0 is sent everything, and takes what is left.
  - step: leave_other_shards
    when: "{{ ctx.shards[0] == 0 and job.shard_count > 1 }}"
    tool:
      kind: python
      input: {messages: "{{ pull.messages }}", shard_count: "{{ job.shard_count }}"}
      code: |
        others = [[str(shard)] for shard in range(1, shard_count)]
        result = [m for m in messages if m["metadata"]["subject"].split(".")[5:] not in others]
    set: {ctx.messages: "{{ leave_other_shards }}"}
    next: project

  # The server stores each event once, and sets a bad one aside so that it blocks nothing.
  - step: project
    when: "{{ ctx.messages }}"
    tool:
      kind: http
      method: POST
      url: /api/internal/events/project
      auth: {type: bearer, credential: NOETL_INTERNAL_API_TOKEN}
      json:
        events: "{{ ctx.messages | map(attribute='data') | list }}"
        origins: "{{ ctx.messages | map(attribute='metadata') | list }}"
        set_aside: true
    set:
      ctx.projected: "{{ ctx.projected + project.projected }}"
      ctx.duplicates: "{{ ctx.duplicates + project.duplicates }}"
      ctx.set_aside: "{{ ctx.set_aside + project.set_aside }}"
    next: ack

  - step: ack
    tool: {kind: subscription, source: nats, operation: ack, ack_ids: "{{ pull.ack_ids }}"}
    next: again

  # A shard that had nothing is done. One that had something goes to the back of the line.
  - step: again
    set:
      ctx.shards: "{{ ctx.shards[1:] + (ctx.shards[:1] if pull.count else []) }}"
      ctx.batches: "{{ ctx.batches + 1 }}"
    next:
      - step: pull
        when: "{{ not job.resident and ctx.shards and ctx.batches < workload.max_batches }}"
      - step: rest

  # A pass costs much the same for 5 events as for 200, so under a steady trickle let some gather.
  - step: rest
    when: "{{ job.resident and 2 <= pull.count < workload.batch / 5 }}"
    tool: {kind: python, code: "import time; time.sleep(0.1)"}
    next: end

  - step: end
    tool:
      kind: noop
      result:
        projected: "{{ ctx.projected }}"
        duplicates: "{{ ctx.duplicates }}"
        set_aside: "{{ ctx.set_aside }}"
        busy: "{{ ctx.shards | length > 0 }}"  # the worker starts the next pass at once
