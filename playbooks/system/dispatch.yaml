apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: dispatch
  path: system/dispatch
  description: Picks the pool that runs a tenant's playbook.
  overridable: true

workload:
  # Playbooks that use a capability go to its pool, if the tenant has that pool: {http: egress}
  pool_by_capability: {}

  # From the server, which refuses any pool outside `pools`. No pool changes a playbook's grant.
  tenant: null
  subject: null
  path: null
  metadata: {}
  capabilities: []
  pools: [shared]

workflow:
  # A playbook may ask for its pool, with `metadata.pool`.
  - step: start
    next:
      - {step: as_asked, when: "{{ workload.metadata.pool }}"}
      - {step: by_capability}

  - step: as_asked
    tool:
      kind: noop
      result: {pool: "{{ workload.metadata.pool }}"}

  - step: by_capability
    tool:
      kind: python
      input:
        table: "{{ workload.pool_by_capability }}"
        capabilities: "{{ workload.capabilities }}"
        pools: "{{ workload.pools }}"
      code: |
        for capability, pool in table.items():
            if capability in capabilities and pool in pools:
                return {"pool": pool}
        return {"pool": "shared"}
