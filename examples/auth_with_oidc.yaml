# Lets the tenant `acme` use its identity provider's tokens, beside those that the operator made.
# Change the path and the first three inputs, and register it with a token of the tenant. The
# operator's policy must let the tenant reach the provider. docs/tenants.md has the steps.
apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: auth_with_oidc
  path: acme/system/auth_with_oidc
  overrides: system/auth

workload:
  issuer: https://login.acme.example
  audience: syspool
  roles_claim: roles  # lists the caller's roles, as system/rbac names them

  # From the server, which sends one of the two.
  token: null
  bearer: null

workflow:
  - step: start
    next:
      - {step: accept_stored, when: "{{ workload.token }}"}
      - {step: discover, when: "{{ (workload.bearer or '').count('.') == 2 }}"}
      - {step: refuse}

  # These never depend on the provider, so they still work on the day when it does not.
  - step: accept_stored
    tool:
      kind: noop
      result: {allow: true, roles: "{{ workload.token.roles }}"}

  # The keys are fetched for each decision, so a rotation takes effect at once.
  - step: discover
    tool:
      kind: http
      url: "{{ workload.issuer.rstrip('/') }}/.well-known/openid-configuration"
      timeout: 2
    next: fetch_keys

  - step: fetch_keys
    tool: {kind: http, url: "{{ discover.jwks_uri }}", timeout: 2}
    next: verify

  - step: verify
    tool:
      kind: jwt
      operation: verify
      token: "{{ workload.bearer }}"
      keys: "{{ fetch_keys.body }}"
      issuer: "{{ workload.issuer }}"
      audience: "{{ workload.audience }}"
    next:
      - step: refuse
        when: "{{ output.status == 'error' }}"
        set: {ctx.reason: "{{ output.error.message }}"}
      - step: accept

  - step: accept
    tool:
      kind: python
      input: {claims: "{{ verify.claims }}", roles_claim: "{{ workload.roles_claim }}"}
      code: |
        roles = claims.get(roles_claim, [])
        return {
            "allow": True,
            "subject": claims["sub"],
            "roles": roles.split() if isinstance(roles, str) else roles,
            "expires_at": claims["exp"],  # the server remembers this answer no longer
        }

  - step: refuse
    tool:
      kind: noop
      result: {allow: false, reason: "{{ ctx.reason | default('the token is not a JWT') }}"}
