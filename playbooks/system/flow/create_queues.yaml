apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: create_queues
  path: system/flow/create_queues
  description: Creates the queues and subscriptions that flows hold, unless they exist.

workload:
  holds: []

x-create: &create
  kind: queue
  operation: create
  queue: "{{ hold.queue }}"
  tenant: "{{ hold.tenant }}"
  # Only what has a generation can ever be deleted by a flow.
  generation: "{{ none if hold.keep else hold.generation }}"
  spec:
    policy:
      rules:
        # The queue was there a moment ago, so its flow has been stopped.
        - when: "{{ hold.subscription and output.error.code == 'NO_QUEUE' }}"
          then: {do: fail}
        - when: "{{ output.status == 'error' and output.error.retryable }}"
          then: {do: retry, attempts: 7, backoff: exponential, delay: 0.25}

workflow:
  - step: start
    set:
      ctx.wanted: "{{ workload.holds | rejectattr('subscription') | list }}"
      ctx.cleared: []  # generations that were in the way, and have been dealt with
    next: queues

  - step: queues
    loop: {in: "{{ ctx.wanted }}", iterator: hold, spec: {mode: parallel, max_in_flight: 8}}
    tool: *create
    next: compare

  - step: compare
    tool:
      kind: python
      input:
        holds: "{{ ctx.wanted }}"
        found: "{{ queues.results }}"
        cleared: "{{ ctx.cleared }}"
      code: |
        others = [(hold["generation"], queue["generation"]) for hold, queue in zip(holds, found)]
        others = [(ours, theirs) for ours, theirs in others if ours != theirs]
        result = {
            "foreign": [ours for ours, _ in others],
            "in_the_way": [theirs for _, theirs in others if theirs and theirs not in cleared],
        }
    next:
      - {step: clear, when: "{{ compare.in_the_way }}"}
      - {step: subscriptions}

  # A stop has fenced an earlier generation and not yet deleted it. Do that for it, and look again.
  # One that turns out not to be fenced is somebody's, and is used as it is.
  - step: clear
    tool:
      kind: playbook
      path: system/flow/delete_queues
      input: {generations: "{{ compare.in_the_way }}"}
      spec:
        policy:
          rules:
            - when: "{{ output.status == 'ok' and output.failures }}"
              then: {do: fail, message: "{{ output.failures | join('; ') }}"}
    set: {ctx.cleared: "{{ ctx.cleared + compare.in_the_way }}"}
    next: queues

  - step: subscriptions
    loop:
      in: "{{ workload.holds | selectattr('subscription') | list }}"
      iterator: hold
      spec: {mode: parallel, max_in_flight: 8}
    tool: {<<: *create, subscription: "{{ hold.subscription }}", since: "{{ hold.since }}"}
    next: end

  - step: end
    tool: {kind: noop, result: {foreign: "{{ compare.foreign }}"}}
