apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: credential_rotate
  path: system/credential_rotate
  description: Renews the OAuth2 tokens of the policy before they expire.
  # It runs when a token is new, and then when it has asked to. After a failure the server backs off.
  schedule: {cron: "* * * * * *", when: credentials_due, max_running: 1}

workload:
  # A token is renewed when this much of it is left, in seconds or of its life: whichever is less.
  margin_seconds: 300
  margin_share: 0.5
  force: false  # true: renew them all now

workflow:
  # The worker does each exchange and stores the token. This playbook sees only names and times.
  - step: start
    tool: {kind: credential, operation: list}
    set: {ctx.renewed: [], ctx.errors: []}
    next: tend

  - step: tend
    loop: {in: "{{ start.clients }}", iterator: client, spec: {mode: parallel}}
    tool:
      - name: judge
        kind: noop
        result: "{{ [workload.margin_seconds, workload.margin_share * client.lifetime] | min }}"
        spec:
          policy:
            rules:
              - when: "{{ client.expires_in > output.data and not workload.force }}"
                then: {do: jump, to: plan, set: {iter.token: "{{ client }}"}}

      # With the revision, a token that another replica has just renewed is left alone.
      - name: renew
        kind: credential
        operation: renew
        alias: "{{ client.name }}"
        revision: "{{ client.revision }}"
        spec:
          policy:
            rules:
              # The old token stays in use, and stays due.
              - when: "{{ output.status == 'error' }}"
                then:
                  set:
                    iter.token: {expires_in: 0, lifetime: 0}
                    ctx.errors: "{{ ctx.errors + [client.name ~ ': ' ~ output.error.message] }}"
              - else:
                  then:
                    set:
                      iter.token: "{{ output.data }}"
                      ctx.renewed: "{{ ctx.renewed + [client.name] }}"

      - name: plan
        kind: python
        input: {token: "{{ iter.token }}", settings: "{{ workload }}"}
        code: |
          margin = min(settings["margin_seconds"], settings["margin_share"] * token["lifetime"])
          result = [client["name"], max(token["expires_in"] - margin, 0)]
    next: schedule

  - step: schedule
    tool: {kind: credential, operation: schedule, due_in: "{{ dict(tend.results) }}"}
    next: end

  - step: end
    tool:
      kind: noop
      result:
        renewed: "{{ ctx.renewed | sort }}"
        due_in: "{{ dict(tend.results) }}"
        unset: "{{ start.unset }}"  # their secrets are not in this worker's environment
      spec:
        policy:
          rules:
            - when: "{{ ctx.errors }}"
              then: {do: fail, message: "{{ ctx.errors | join('; ') }}"}
