apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: rbac
  path: system/rbac
  description: Decides whether a tenant's caller may do what it asks.
  overridable: true

workload:
  # What each role may do. An action is <noun>.<verb>, and * stands for any noun or any verb.
  # Whoever may register can override this playbook, so that is for admins alone.
  permissions:
    admin: ["*.*"]
    runner: ["*.read", "*.list", execution.start, flow.start, flow.stop, flow.send]
    viewer: ["*.read", "*.list"]

  # From the server. Whatever is decided here, a caller reaches only its own tenant's data.
  tenant: null
  subject: null
  roles: []
  action: catalog.list
  resource: null

workflow:
  - step: start
    tool:
      kind: python
      input:
        permissions: "{{ workload.permissions }}"
        roles: "{{ workload.roles }}"
        action: "{{ workload.action }}"
      code: |
        noun, _, verb = action.partition(".")
        wanted = {action, f"{noun}.*", f"*.{verb}", "*.*"}
        able = [role for role, actions in permissions.items() if wanted & set(actions)]
        if set(able) & set(roles):
            return {"allow": True}
        needed, held = " or ".join(able), ", ".join(roles) or "none"
        return {"allow": False, "reason": f"it takes the role {needed}; the caller has {held}"}
