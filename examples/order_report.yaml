# yaml-language-server: $schema=../docs/playbook.schema.json
# A template filters, a python step sums up, and an arc picks the ending.
# syspool run examples/order_report.yaml
apiVersion: noetl.io/v2
kind: Playbook
metadata: {name: order_report, path: examples/order_report}

workload:
  review_above: 100
  orders:
    - {customer: north, total: 80.5, paid: true}
    - {customer: south, total: 19.99, paid: true}
    - {customer: north, total: 42, paid: true}
    - {customer: east, total: 300, paid: false}

workflow:
  - step: totals
    tool:
      kind: python
      input: {orders: "{{ workload.orders | selectattr('paid') }}"}
      code: |
        result = {}
        for order in orders:
            result[order["customer"]] = result.get(order["customer"], 0) + order["total"]
    set:
      ctx.large: "{{ totals | dictsort | selectattr('1', '>', review_above) | map('first') }}"
    next:
      arcs:
        - {step: review, when: "{{ ctx.large }}"}
        - {step: fine}

  - step: review
    tool: {kind: noop, result: "Review {{ ctx.large | join(', ') }}"}

  - step: fine
    tool: {kind: noop, result: Nothing to review}
