apiVersion: noetl.io/v2
kind: Playbook
metadata: {name: lookup, path: words/lookup}
workload:
  message: {word: fox}
  kinds: {the: article, a: article, quick: adjective, fox: noun, dog: noun, jumps: verb}
workflow:
  - step: start
    tool: {kind: noop, result: {kind: "{{ kinds[message.word] | default('unknown') }}"}}
