# yaml-language-server: $schema=../docs/playbook.schema.json
# Two branches run at once, one of them calling another playbook, and a join waits for both.
# syspool run examples/greet_all.yaml
apiVersion: noetl.io/v2
kind: Playbook
metadata: {name: greet_all, path: examples/greet_all}

workload:
  names: [Ada, Grace]

workflow:
  - step: start
    next: [greet, count]

  - step: greet
    loop: {in: "{{ workload.names }}", iterator: name, spec: {mode: parallel}}
    tool: {kind: playbook, path: examples/hello, input: {name: "{{ name }}"}}
    next: join

  - step: count
    tool: {kind: noop, result: "{{ workload.names | length }}"}
    next: join

  - step: join
    tool:
      kind: noop
      result:
        count: "{{ count }}"
        greetings: "{{ greet.results | map(attribute='greeting') }}"
