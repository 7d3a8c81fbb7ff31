apiVersion: noetl.io/v2
kind: Playbook
metadata: {name: split, path: words/split}
workload: {message: "the quick fox", settings: {shortest: "1"}}
workflow:
  - step: start
    tool:
      kind: python
      input: {text: "{{ message }}", shortest: "{{ settings.shortest | int }}"}
      code: result = [word for word in str(text).lower().split() if len(word) >= shortest]
