apiVersion: noetl.io/v2
kind: Playbook
metadata: {name: tag, path: words/tag}
workload: {message: [], settings: {workspace: null}}
workflow:
  - step: ask
    loop: {in: "{{ message }}", iterator: word, spec: {mode: parallel}}
    tool: {kind: queue, operation: call, service: lookup, data: {word: "{{ word }}"}}
    next: pair
  - step: pair
    tool:
      kind: noop
      result:
        workspace: "{{ settings.workspace }}"
        words: "{{ message }}"
        kinds: "{{ ask.results | map(attribute='data.kind') | list }}"
