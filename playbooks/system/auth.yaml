apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: auth
  path: system/auth
  description: Decides who is behind a tenant's API request.
  overridable: true  # examples/auth_with_oidc.yaml adds an identity provider

# The server has refused revoked tokens already, and sends one of `token` and `bearer`.
workload:
  tenant: null
  token: null   # a token from `syspool token create`, as {id, label, roles}
  bearer: null  # any other credential, as it was sent

workflow:
  - step: start
    next:
      - {step: accept, when: "{{ workload.token }}"}
      - {step: refuse}

  - step: accept
    tool:
      kind: noop
      result: {allow: true, roles: "{{ workload.token.roles }}"}

  - step: refuse
    tool:
      kind: noop
      result: {allow: false, reason: only tokens from `syspool token create` are accepted}
