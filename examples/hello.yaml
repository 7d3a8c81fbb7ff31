# yaml-language-server: $schema=../docs/playbook.schema.json
# syspool run examples/hello.yaml --payload '{"name": "Ada"}'
apiVersion: noetl.io/v2
kind: Playbook
metadata: {name: hello, path: examples/hello}

workload:
  name: world

workflow:
  - step: greet
    tool:
      kind: noop
      result: {greeting: "Hello, {{ workload.name }}!"}
