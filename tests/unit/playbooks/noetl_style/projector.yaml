# The idioms of NoETL's own projector: .count as a key, a set, and 64-bit ids in Python.
apiVersion: noetl.io/v2
kind: Playbook
metadata: {name: projector, path: system/projector}
workload:
  server: http://noetl:8082
  token_alias: NOETL_INTERNAL_API_TOKEN
workflow:
  - step: poll
    tool: {kind: subscription, source: nats, operation: poll, stream: noetl_events, consumer: noetl_projector, batch: 500, timeout_ms: 3000}
    next:
      arcs:
        - {step: gather, when: "{{ poll.count | default(0) > 0 }}"}
        - {step: end}
  - step: gather
    tool:
      kind: python
      input: {messages: "{{ poll.messages }}"}
      code: |
        import json
        ids, seen = [], set()
        for message in messages:
            event = message.get("data")
            try:
                if isinstance(event, (str, bytes, bytearray)):
                    event = json.loads(event)
                execution = int(event["execution_id"])
            except (KeyError, TypeError, ValueError):
                continue
            if execution not in seen:
                seen.add(execution)
                ids.append(execution)
        result = {"ids": ids}
    next:
      arcs:
        - {step: advance, when: "{{ gather.ids | length > 0 }}"}
        - {step: end}
  - step: advance
    tool:
      kind: http
      method: POST
      url: "{{ server }}/api/internal/projection/advance"
      auth: {type: bearer, credential: "{{ token_alias }}"}
      body: {execution_ids: "{{ gather.ids }}"}
    next: {arcs: [{step: end}]}
  - step: end
