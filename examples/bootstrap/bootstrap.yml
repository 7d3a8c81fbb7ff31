# Takes an empty deployment to a running flow:
#
#   syspool up --bootstrap examples/bootstrap/bootstrap.yml
#   syspool bootstrap status
#   syspool flow send default text "the quick fox" --output tagged --workspace default
#
# To run one of these again, change its flag and save the file.
initialisers:
  - name: nats-topology
    playbook: system/bootstrap/nats_topology
    flag: v1

  - name: processors
    playbook: system/bootstrap/catalog_seed
    flag: v1
    params:
      playbook_files: [../flows/split.yaml, ../flows/tag.yaml, ../flows/lookup.yaml]

  - name: template-seed
    playbook: system/bootstrap/template_seed
    flag: v1
    params: {config_file: seed.json}

  - name: default-workspace
    playbook: system/bootstrap/workspace_init
    flag: v1
    params: {workspace: default}

  - name: default-flow
    playbook: system/bootstrap/default_flow_start
    flag: v1
    params: {workspace: default, flow_id: default, blueprint: words}
