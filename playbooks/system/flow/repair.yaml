apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: repair
  path: system/flow/repair
  description: >-
    Brings the broker back in line with the flows' records. The server starts it when they differ,
    and it is safe to run at any time.

# One fault must not keep the others from being mended.
x-go-on: &go_on
  policy:
    rules:
      - when: "{{ output.status == 'error' }}"
        then: {set: {ctx.failures: "{{ ctx.failures + [output.error.message] }}"}}

workflow:
  - step: start
    tool: {kind: system_call, route: flows/survey}
    set: {ctx.failures: []}
    next: restore

  # A broker that restarts loses the queues that were in its memory.
  - step: restore
    loop: {in: "{{ start.holds | groupby('queue') }}", iterator: group, spec: {mode: parallel}}
    tool:
      kind: playbook
      path: system/flow/create_queues
      input: {holds: "{{ group[1] }}"}
      spec: *go_on
    next: finish

  # An abandoned stop is resumed, and an abandoned start is undone.
  - step: finish
    loop: {in: "{{ start.abandoned }}", iterator: flow, spec: {mode: parallel, max_in_flight: 4}}
    tool:
      kind: playbook
      path: system/flow/stop
      input:
        workspace: "{{ flow.workspace }}"
        flow_id: "{{ flow.flow_id }}"
        run: "{{ flow.run }}"
      spec: *go_on
    next: sweep

  # What a stop could not delete, and what a stale worker has made since.
  - step: sweep
    tool:
      kind: playbook
      path: system/flow/delete_queues
      input: {generations: "{{ start.fenced }}"}
    set: {ctx.failures: "{{ ctx.failures + sweep.failures }}"}
    next: end

  - step: end
    tool:
      kind: noop
      result: {stopped: "{{ start.abandoned | length }}"}
      spec:
        policy:
          rules:
            - when: "{{ ctx.failures }}"
              then: {do: fail, message: "{{ ctx.failures[:5] | join('; ') }}"}
