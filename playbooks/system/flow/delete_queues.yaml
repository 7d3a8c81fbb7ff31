apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: delete_queues
  path: system/flow/delete_queues
  description: Deletes those of some queues and subscriptions that no live flow has taken up.

workload:
  generations: []
  patient_attempts: 7  # about 3 s for readers to let go, after which they are cut off
  attempts: 9

# Every route here is safe to repeat.
x-call: &call
  kind: system_call
  spec:
    policy:
      rules:
        - when: "{{ output.status == 'error' and output.error.retryable }}"
          then: {do: retry, attempts: 8, backoff: exponential, delay: 0.25}

workflow:
  # A start that got in first keeps its queue out of the answer. One that comes later makes a new
  # generation, which no delete here can hit, however late it runs.
  - step: start
    tool: {<<: *call, route: flows/fence, json: {generations: "{{ workload.generations }}"}}
    set: {ctx.gone: [], ctx.failures: []}
    next: delete

  - step: delete
    loop: {in: "{{ start.holds }}", iterator: hold, spec: {mode: parallel, max_in_flight: 100}}
    tool:
      kind: queue
      operation: delete
      queue: "{{ hold.queue }}"
      tenant: "{{ hold.tenant }}"
      subscription: "{{ hold.subscription }}"
      generation: "{{ hold.generation }}"
      if_unused: "{{ _attempt < workload.patient_attempts }}"
      spec:
        policy:
          rules:
            - when: "{{ output.status == 'ok' }}"
              then: {set: {ctx.gone: "{{ ctx.gone + [hold] }}"}}
            - when: "{{ _attempt < workload.attempts }}"
              then: {do: retry, attempts: 100, backoff: linear, delay: 0.15}
            - else:
                then:
                  set:
                    ctx.failures: >-
                      {{ ctx.failures + [hold.queue ~ ' was not deleted: ' ~ output.error.message] }}
    next: note

  - step: note
    tool:
      <<: *call
      route: flows/deleted
      json: {generations: "{{ ctx.gone | map(attribute='generation') | list }}"}
    next: end

  - step: end
    tool:
      kind: python
      input: {gone: "{{ ctx.gone }}", failures: "{{ ctx.failures }}"}
      code: |
        for failure in failures:
            print("error:", failure)
        deleted = sorted(hold["queue"] for hold in gone if not hold["subscription"])
        result = {"deleted": deleted, "failures": failures}
