# The idioms of NoETL's own clean-up: an entry step that works, and integers that stay integers.
apiVersion: noetl.io/v2
kind: Playbook
metadata: {name: scheduled_cleanup, path: system/scheduled_cleanup}
workload:
  server: http://noetl:8082
  token_alias: NOETL_INTERNAL_API_TOKEN
  command_days: 7
  stale_minutes: 60
  event_days: 0
workflow:
  - step: start
    tool:
      kind: http
      method: POST
      url: "{{ server }}/api/internal/cleanup/purge"
      auth: {type: bearer, credential: "{{ token_alias }}"}
      body:
        command_retention_days: "{{ command_days }}"
        runtime_stale_minutes: "{{ stale_minutes }}"
        event_retention_days: "{{ event_days }}"
    next: {arcs: [{step: end}]}
  - step: end
