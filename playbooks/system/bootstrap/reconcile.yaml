apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: reconcile
  path: system/bootstrap/reconcile
  description: One wake of the bootstrap. Runs what has to run, and says when to wake again.

# The worker that holds the lease gives the first two.
workload:
  wake_id: null
  initialisers: []  # {name, playbook, flag, params, timeout}, in the order of the file
  sleep_seconds: {waiting-for-services: 5, converging: 15, converged: 300}

# Runs one initialiser and records how it went. Its failure stops no other.
x-run-initialiser: &run_initialiser
  - name: run
    kind: playbook
    path: "{{ entry.playbook }}"
    input: "{{ dict(entry.params, old_flag=survey.flags.get(entry.name), new_flag=entry.flag) }}"
    timeout: "{{ entry.timeout }}"
    spec:
      policy:
        rules:
          - when: "{{ output.status == 'error' }}"
            then: {set: {iter.error: "{{ output.error.message[:8000] }}", ctx.state: converging}}
          - else: {then: {set: {iter.error: null}}}
  - name: record
    kind: system_call
    route: bootstrap/record
    json:
      wake_id: "{{ workload.wake_id }}"  # refused if another worker has taken over
      name: "{{ entry.name }}"
      playbook: "{{ entry.playbook }}"
      flag: "{{ entry.flag }}"
      error: "{{ iter.error }}"
    spec:
      policy:
        rules:
          - when: "{{ output.status == 'error' and output.error.retryable }}"
            then: {do: retry, attempts: 6, backoff: exponential, delay: 0.1}
  - name: log
    kind: python
    input:
      news: "{{ record.news }}"
      old_flag: "{{ survey.flags.get(entry.name) }}"
      error: "{{ iter.error }}"
    code: |
      if news:
          outcome = "ran" if error is None else f"failed: {error}"
          print(f"{entry['name']} ({old_flag} -> {entry['flag']}) {outcome}")

workflow:
  - step: survey
    tool:
      kind: system_call
      route: bootstrap/survey
      json:
        names: "{{ workload.initialisers | map(attribute='name') | list }}"
        paths: "{{ workload.initialisers | map(attribute='playbook') | list }}"
    next:
      - {step: gate_shut, when: "{{ output.status == 'error' }}", set: &why {ctx.error: "{{ output.error.message }}"}}
      - {step: plan}

  # A playbook opts out of the gate in its metadata, and then runs on every wake.
  - step: plan
    tool:
      kind: python
      input:
        initialisers: "{{ workload.initialisers }}"
        flags: "{{ survey.flags }}"
        metadata: "{{ survey.metadata }}"
      code: |
        result = {"before": [], "after": []}
        for entry in initialisers:
            if metadata.get(entry["playbook"], {}).get("wait_for_services") is False:
                result["before"].append(entry)
            elif flags.get(entry["name"]) != entry["flag"]:
                result["after"].append(entry)
    set: {ctx.state: converged}
    next: before_gate

  - step: before_gate
    loop: {in: "{{ plan.before }}", iterator: entry}
    tool: *run_initialiser
    next: gate

  # It asks only whether the services answer, never for what an initialiser has yet to create.
  - step: gate
    tool:
      - {kind: system_call, route: config/get, json: {workspace: __system__, limit: 1}, timeout: 5}
      - {kind: system_call, route: flows/list, json: {workspace: default}, timeout: 5}
      - {kind: nats, operation: js_stream_info, stream: NOETL_COMMANDS}  # flows start as commands
    next:
      - {step: gate_shut, when: "{{ output.status == 'error' }}", set: *why}
      - {step: after_gate}

  - step: gate_shut
    set: {ctx.state: waiting-for-services}
    next: end

  - step: after_gate
    loop: {in: "{{ plan.after }}", iterator: entry}
    tool: *run_initialiser
    next: end

  - step: end
    tool:
      kind: noop
      result:
        state: "{{ ctx.state }}"
        error: "{{ ctx.error | default(none) }}"
        sleep_seconds: "{{ workload.sleep_seconds[ctx.state] }}"
