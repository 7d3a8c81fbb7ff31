apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: stop
  path: system/flow/stop
  description: Stops a flow's processors, deletes the queues that only it needed, and forgets it.

workload:
  workspace: null
  flow_id: null
  run: null     # if given, stop that life of the id and no other
  status: null  # if given, stop it only while it has that status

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
  # Phase 1. The processors' entries go, and the notice tells them to let go. If this execution is
  # lost from here on, system/flow/repair runs the playbook again.
  - step: start
    tool:
      <<: *call
      route: flows/stopping
      json:
        workspace: "{{ workload.workspace }}"
        flow_id: "{{ workload.flow_id }}"
        execution_id: "{{ execution_id }}"
        run: "{{ workload.run }}"
        status: "{{ workload.status }}"
    next:
      - {step: delete, when: "{{ start.run }}"}
      - {step: end}

  # Phase 2. The holds are those recorded at the start, whatever has become of the blueprint.
  # `keep` marks a literal queue, or one that was there before. `shared` marks what a live flow in
  # any workspace still needs: the last of them to stop deletes it.
  - step: delete
    tool:
      kind: playbook
      path: system/flow/delete_queues
      input:
        generations: >-
          {{ start.holds | rejectattr('keep') | rejectattr('shared')
             | map(attribute='generation') | list }}
    next: remove

  # A queue that would not go does not hold up the stop. system/flow/repair keeps trying.
  - step: remove
    tool: {<<: *call, route: flows/remove, json: {run: "{{ start.run }}"}}
    next: end

  - step: end
    tool:
      kind: noop
      result:
        workspace: "{{ workload.workspace }}"
        flow_id: "{{ workload.flow_id }}"
        deleted: "{{ delete.deleted | default([]) }}"
        warnings: "{{ delete.failures | default([]) }}"
