apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: notify_alert
  path: system/notify_alert
  description: Posts to a webhook when rows are parked or a system playbook keeps failing.
  # It runs only while an incident waits for it. After a failed run, the server backs off.
  schedule: {cron: "* * * * * *", when: incidents_due, max_running: 1}

workload:
  # An incident is worth an alert once it has reached both numbers.
  thresholds:
    parked_rows: {count: 1, seconds: 0}
    failing_commands: {count: 3, seconds: 0}
    failing_resident: {count: 3, seconds: 5}  # a restart of the server fails a few passes too
  ignore: [system/notify_alert]  # news of its own failure could only go the way that failed
  test: false                    # true: send a test message, and nothing else

# The worker puts in the URL, which the playbook never sees.
x-webhook: &webhook
  kind: http
  method: POST
  url: credential:SYSPOOL_ALERT_WEBHOOK
  timeout: 10s

x-internal-api: &internal_api
  kind: http
  method: POST
  auth: {type: bearer, credential: NOETL_INTERNAL_API_TOKEN}
  spec:
    policy:
      rules:
        - when: "{{ output.status == 'error' and output.error.retryable }}"
          then: {do: retry, attempts: 6, backoff: exponential, delay: 0.25}

workflow:
  - step: start
    set: {ctx.sent: 0, ctx.errors: []}
    next:
      - {step: send_test, when: "{{ workload.test }}"}
      - {step: claim}

  - step: send_test
    tool: {<<: *webhook, json: {text: "syspool: this is a test alert."}}
    set: {ctx.sent: 1}
    next: end

  # A claim is a lease: if this worker dies, the incidents come back.
  - step: claim
    tool:
      <<: *internal_api
      url: /api/internal/incidents/claim
      json: {limit: 20, lease_seconds: 30}
    next: alert

  - step: alert
    loop: {in: "{{ claim.incidents }}", iterator: incident, spec: {mode: parallel, max_in_flight: 20}}
    tool:
      - name: judge
        kind: noop
        result: "{{ workload.thresholds[incident.kind] }}"
        spec:
          policy:
            rules:
              - when: "{{ incident.subject in workload.ignore or not output.data }}"
                then: {do: jump, to: settle, set: {iter.due: {count: null, seconds: 0}}}
              - when: "{{ incident.count < output.data.count or incident.seconds < output.data.seconds }}"
                then: {do: jump, to: settle, set: {iter.due: "{{ output.data }}"}}
              - else: {then: {set: {iter.due: {count: 0, seconds: 0}}}}

      - name: post
        <<: *webhook
        headers: {Idempotency-Key: "{{ incident.incident_id }}"}
        json:
          # Chat services read `text`, and would take <...> in an error for markup.
          text: >-
            syspool: {% if incident.kind == 'parked_rows' -%}
            {{ incident.count }} outbox {{ 'row is' if incident.count == 1 else 'rows are' }} parked
            {%- else -%}
            {{ incident.subject }} has failed {{ incident.count }} times
            {%- endif %}{{ ' (since cleared)' if incident.cleared_at }}.
            {{ incident.error | default('') | truncate(500)
               | replace('&', '&amp;') | replace('<', '&lt;') | replace('>', '&gt;') }}
          incident: "{{ incident }}"
        spec:
          policy:
            rules:
              - when: "{{ output.status == 'error' }}"
                then: {set: {ctx.errors: "{{ ctx.errors + [output.error.message] }}"}}
              - else: {then: {set: {iter.sent: true, ctx.sent: "{{ ctx.sent + 1 }}"}}}

      # What was not sent comes back when it is due: at once, if the webhook failed.
      - name: settle
        <<: *internal_api
        url: /api/internal/incidents/settle
        json:
          incident_id: "{{ incident.incident_id }}"
          sent: "{{ iter.sent | default(false) }}"
          due_count: "{{ iter.due.count }}"
          due_seconds: "{{ iter.due.seconds }}"
    next: end

  - step: end
    tool:
      kind: noop
      result: {sent: "{{ ctx.sent }}"}
      spec:
        policy:
          rules:
            - when: "{{ ctx.errors }}"
              then: {do: fail, message: "the webhook did not take an alert: {{ ctx.errors[0] }}"}
