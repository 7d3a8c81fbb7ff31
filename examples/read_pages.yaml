# yaml-language-server: $schema=../docs/playbook.schema.json
# A cursor loop: fetches page after page, each from where the last one ended, until one is empty.
apiVersion: noetl.io/v2
kind: Playbook
metadata: {name: read_pages, path: examples/read_pages}

workload:
  api: https://shop.example

workflow:
  - step: read
    loop:
      cursor:
        kind: http
        url: "{{ workload.api }}/products"
        params: {after: "{{ ctx.last_id }}"}  # null at first, and so left out
        auth: {type: bearer, credential: SHOP_TOKEN}
      iterator: product
      spec: {mode: cursor}
    tool:
      kind: noop
      result: "{{ product.name }}"
      set: {ctx.last_id: "{{ product.id }}"}
