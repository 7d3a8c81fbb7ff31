# The idioms of NoETL's own materializer: dict copy, pop and in.
apiVersion: noetl.io/v2
kind: Playbook
metadata: {name: event_materializer, path: system/event_materializer}
workload:
  server: http://noetl:8082
  token_alias: NOETL_INTERNAL_API_TOKEN
workflow:
  - step: poll
    tool: {kind: subscription, source: nats, operation: poll, stream: noetl_events, consumer: noetl_materializer, batch: 25, timeout_ms: 3000}
    next:
      arcs:
        - {step: gather, when: "{{ poll.count | default(0) > 0 }}"}
        - {step: end}
  - step: gather
    tool:
      kind: python
      input: {messages: "{{ poll.messages }}"}
      code: |
        events = []
        for message in messages:
            if isinstance(message["data"], dict) and "event_id" in message["data"]:
                event = dict(message["data"])
                if "created_at" in event:
                    event["timestamp"] = event.pop("created_at")
                events.append(event)
        result = {"events": events}
    next: {arcs: [{step: store}]}
  - step: store
    tool:
      kind: http
      method: POST
      url: "{{ server }}/api/internal/events/project"
      auth: {type: bearer, credential: "{{ token_alias }}"}
      body: {events: "{{ gather.events }}"}
    next: {arcs: [{step: end}]}
  - step: end
