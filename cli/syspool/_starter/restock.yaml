# Works out what a shop must order. Try:
#   syspool run restock.yaml --payload '{"floor": 50}'
apiVersion: noetl.io/v2
kind: Playbook
metadata: {name: restock, path: shop/restock}

workload:  # the inputs, with their defaults
  floor: 5
  shelf: [{sku: bolt, left: 2}, {sku: nut, left: 40}]
  supplier: null  # a URL to send the order to; policy.yml says which are allowed

workflow:
  - step: plan
    tool:
      kind: python
      input: {low: "{{ shelf | selectattr('left', '<', floor) }}", floor: "{{ floor }}"}
      code: |
        result = {line["sku"]: floor - line["left"] for line in low}
    next:
      - {step: order, when: "{{ supplier and plan }}"}

  - step: order
    tool: {kind: http, method: POST, url: "{{ supplier }}", json: "{{ plan }}"}
