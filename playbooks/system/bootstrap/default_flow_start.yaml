apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: default_flow_start
  path: system/bootstrap/default_flow_start
  description: Starts a flow, unless one with its id is running.

workload:
  workspace: default
  flow_id: default
  blueprint: null
  description: Default
  parameters: {}
  list_timeout: 10   # seconds
  start_timeout: 30

workflow:
  # A flow that is only half-way up or down does not count as done. The next wake looks again.
  - step: find
    tool:
      kind: system_call
      route: flows/list
      json: {workspace: "{{ workload.workspace }}", flow_id: "{{ workload.flow_id }}"}
      timeout: "{{ workload.list_timeout }}"
      spec:
        policy:
          rules:
            - when: "{{ output.flows and output.flows[0].status != 'running' }}"
              then: {do: fail, message: "the flow is still {{ output.flows[0].status }}"}
    next:
      - {step: end, when: "{{ find.flows }}"}
      - {step: start_flow}

  # The start is an execution of its own, and goes on if this one is killed.
  - step: start_flow
    tool:
      kind: system_call
      route: flows/start
      json:
        workspace: "{{ workload.workspace }}"
        flow_id: "{{ workload.flow_id }}"
        blueprint: "{{ workload.blueprint }}"
        description: "{{ workload.description }}"
        parameters: "{{ workload.parameters }}"
        wait_ms: "{{ ([workload.start_timeout, 30] | min * 1000) | int }}"
      timeout: 40
      spec:
        policy:
          rules:
            - when: "{{ output.status == 'ok' and output.data.data.status != 'COMPLETED' }}"
              then:
                do: fail
                message: "{{ output.data.data.error | default('the flow is still starting') }}"
    next: end

  - step: end
    tool: {kind: noop, result: {started: "{{ not find.flows }}"}}
