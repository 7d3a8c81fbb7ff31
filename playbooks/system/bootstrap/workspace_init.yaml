apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: workspace_init
  path: system/bootstrap/workspace_init
  description: Fills a workspace from __template__ or from a seed file.

workload:
  workspace: default
  source: template  # or seed-file
  seed: {}          # {type: {key: value}}; the worker reads it from the param seed_file
  overwrite: false  # keep the keys that exist, on the first run too

# Either way it is one transaction, so no flow is ever started in a half-filled workspace.
workflow:
  - step: start
    next:
      - {step: from_seed_file, when: "{{ workload.source == 'seed-file' }}"}
      - {step: from_template}

  - step: from_seed_file
    tool:
      kind: system_call
      route: config/put
      json:
        workspace: "{{ workload.workspace }}"
        values: "{{ workload.seed }}"
        overwrite: "{{ workload.overwrite }}"
    set: {ctx.changed: "{{ output.changed }}"}
    next: end

  - step: from_template
    tool:
      kind: system_call
      route: config/copy
      json:
        source: __template__
        workspace: "{{ workload.workspace }}"
        overwrite: "{{ workload.overwrite }}"
      spec:
        policy:
          rules:
            - when: "{{ output.http.status == 404 }}"
              then: {do: fail, message: "the template is empty: template_seed has to run first"}
    set: {ctx.changed: "{{ output.changed }}"}
    next: end

  - step: end
    tool: {kind: noop, result: {changed: "{{ ctx.changed }}"}}
