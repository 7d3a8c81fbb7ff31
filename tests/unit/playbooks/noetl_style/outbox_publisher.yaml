# The idioms of NoETL's own publisher: bare workload names, .output., a tool's iterator, a join.
apiVersion: noetl.io/v2
kind: Playbook
metadata: {name: outbox_publisher, path: system/outbox_publisher}
workload:
  server: http://noetl:8082
  token_alias: NOETL_INTERNAL_API_TOKEN
  limit: 100
  fallback: noetl.events.unknown
workflow:
  - step: lease
    tool:
      kind: http
      method: POST
      url: "{{ server }}/api/internal/outbox/claim"
      auth: {type: bearer, credential: "{{ token_alias }}"}
      body: {limit: "{{ limit }}"}
    next:
      spec: {mode: exclusive}
      arcs:
        - {step: send, when: "{{ lease.output.claimed > 0 }}"}
        - {step: end}
  - step: send
    tool:
      kind: nats
      operation: js_publish
      iterator: {items: "{{ lease.output.rows }}", item: row}
      subject: "{{ item.subject if item.subject else fallback }}"
      data: "{{ item.payload }}"
    next: {arcs: [{step: confirm}]}
  - step: confirm
    tool:
      kind: http
      method: POST
      url: "{{ server }}/api/internal/outbox/mark-published"
      auth: {type: bearer, credential: "{{ token_alias }}"}
      body: {outbox_ids: "{{ lease.output.rows | map(attribute='outbox_id') | list }}"}
    next: {arcs: [{step: end}]}
  - step: end
    tool:
      kind: python
      input: {marked: "{{ confirm.output.marked | default(0) }}"}
      code: |
        result = f"{marked} published"
