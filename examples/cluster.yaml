# A composition: three formulas as one graph. Try `syspool dag show` and `syspool dag run` on it.
apiVersion: noetl.io/v2
kind: Composition
metadata: {path: examples/cluster}
workload: {disks: [sda, sdb, sdc]}
max_parallel_tasks: 4

formulas:
  - id: control
    tasks:
      - name: etcd
        tool: {kind: noop, result: {members: 3}}
      - name: api
        depends_on: [etcd]
        retries: 2
        timeout_seconds: 30
        tool: {kind: noop, result: {ready: "{{ etcd.members }}"}}
  - id: storage
    tasks:
      - name: format
        loop: {in: "{{ workload.disks }}", iterator: disk, spec: {mode: parallel}}
        tool:
          kind: python
          code: |
            import time
            time.sleep(0.5)
            result = f"/dev/{disk}1"
      - name: pool
        depends_on: [format]
        tool:
          kind: python
          input: {partitions: "{{ format.results }}"}
          code: print("pooled", *partitions)
  - id: rollback
    tasks:
      - name: release
        tool: {kind: noop, message: "released the disks"}

composition:
  formulas:
    - formula_id: control
    - formula_id: storage
      depends_on: [{formula_id: control, condition: completed}]
      health_gate:  # a real one would ask the cluster, with `kind: http`
        tool: {kind: noop, result: {ready: "{{ tasks['control::api'].ready }}"}}
        expect: "{{ output.data.ready >= 3 }}"
        interval_seconds: 2
        timeout_seconds: 120
    - formula_id: rollback
      depends_on: [{formula_id: storage, condition: failed}]
