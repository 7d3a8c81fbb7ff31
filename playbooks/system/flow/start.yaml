apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: start
  path: system/flow/start
  description: Starts a flow from a blueprint, and ends when every one of its queues exists.

workload:
  workspace: null
  flow_id: null
  blueprint: null
  description: null  # by default, the blueprint's
  parameters: {}

x-flow: &flow
  workspace: "{{ workload.workspace }}"
  flow_id: "{{ workload.flow_id }}"

# Every route here is safe to repeat. A refusal ends the playbook, in the server's words.
x-call: &call
  kind: system_call
  spec:
    policy:
      rules:
        - when: "{{ output.status == 'error' and output.error.retryable }}"
          then: {do: retry, attempts: 8, backoff: exponential, delay: 0.25}
        - when: "{{ output.status == 'error' }}"
          then:
            do: fail
            message: >-
              {% set why = output.data.detail | default(output.error.message) -%}
              {{ why[0].loc[-1] ~ ': ' ~ why[0].msg if why[0].msg else why.message or why }}

workflow:
  - step: start
    tool:
      <<: *call
      route: flows/inputs
      json: {<<: *flow, execution_id: "{{ execution_id }}", blueprint: "{{ workload.blueprint }}"}
    next: resolve

  # A redelivery goes on with what its first delivery recorded.
  - step: resolve
    when: "{{ not start.recorded }}"
    tool:
      kind: playbook
      path: system/flow/resolve
      input:
        <<: *flow
        name: "{{ workload.blueprint }}"
        description: "{{ workload.description }}"
        given: "{{ workload.parameters }}"
        blueprint: "{{ start.blueprint }}"
        types: "{{ start.parameter_types }}"
    set: {ctx.plan: "{{ resolve }}"}
    next: reserve

  # The record comes first. From here on no stop deletes these queues, and if this execution is
  # lost, system/flow/repair knows what to take away.
  - step: reserve
    tool:
      <<: *call
      route: flows/reserve
      json: {<<: *flow, execution_id: "{{ execution_id }}", plan: "{{ ctx.plan | default(none) }}"}
    next: create

  - step: create
    tool: {kind: playbook, path: system/flow/create_queues, input: {holds: "{{ reserve.holds }}"}}
    next:
      - &on_error
        step: undo
        when: "{{ output.status == 'error' }}"
        set: {ctx.error: "{{ output.error.message }}"}
      - step: activate

  # Processors hear of the flow only now. A queue that was there before is never ours to delete.
  - step: activate
    tool:
      <<: *call
      route: flows/activate
      json: {run: "{{ reserve.run }}", keep: "{{ create.foreign }}"}
    next: [*on_error, {step: end}]

  - step: end
    tool:
      kind: noop
      result:
        <<: *flow
        queues: "{{ reserve.holds | rejectattr('subscription') | map(attribute='queue') | list }}"
        warnings: "{{ start.warnings + activate.warnings }}"

  - step: undo
    tool:
      # Unless another delivery has got it running.
      - name: stop
        kind: playbook
        path: system/flow/stop
        input: {<<: *flow, run: "{{ reserve.run }}", status: starting}
      # Someone else's stop may have ended before we had made everything.
      - name: sweep
        kind: playbook
        path: system/flow/delete_queues
        input: {generations: "{{ reserve.holds | map(attribute='generation') | list }}"}
      - name: report
        kind: noop
        spec: {policy: {rules: [{else: {then: {do: fail, message: "{{ ctx.error }}"}}}]}}
