apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: template_seed
  path: system/bootstrap/template_seed
  description: Loads a seed file into the workspace __template__.

workload:
  seed: {}          # {type: {key: value}}; the worker reads it from the param config_file
  overwrite: false  # keep the keys that exist, on the first run too

workflow:
  # One request is one transaction, so the template is never half-seeded.
  - step: put
    tool:
      kind: system_call
      route: config/put
      json:
        workspace: __template__
        values: "{{ workload.seed }}"
        overwrite: "{{ workload.overwrite }}"
    next: end

  - step: end
    tool: {kind: noop, result: {changed: "{{ put.changed }}"}}
