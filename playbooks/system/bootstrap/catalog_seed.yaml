apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: catalog_seed
  path: system/bootstrap/catalog_seed
  description: Registers playbooks, such as a flow's processors or further initialisers.

workload:
  playbooks: []     # {path, file, content}; the worker reads them from the param playbook_files
  overwrite: false  # leave alone the paths that are registered

workflow:
  - step: survey
    tool:
      kind: system_call
      route: bootstrap/survey
      json: {paths: "{{ workload.playbooks | map(attribute='path') | list }}"}
    next: register

  # Registering the latest version again changes nothing, so a run that was killed can be repeated.
  - step: register
    loop:
      in: >-
        {{ workload.playbooks
           | rejectattr('path', 'in', [] if workload.overwrite else survey.metadata) | list }}
      iterator: playbook
    tool:
      kind: system_call
      route: bootstrap/register
      json: {content: "{{ playbook.content }}", file: "{{ playbook.file }}"}
    next: end

  - step: end
    tool:
      kind: noop
      result: {changed: "{{ register.results | selectattr('data.changed') | list | length }}"}
