apiVersion: noetl.io/v2
kind: Playbook
metadata:
  name: pulsar_topology
  path: system/bootstrap/pulsar_topology
  description: Creates a Pulsar tenant and its four namespaces. Those that exist are left as they are.
  wait_for_services: false

workload:
  admin_url: http://pulsar:8080
  tenant: tg

x-admin-api: &admin_api
  kind: http
  timeout: 10
  follow_redirects: true  # a broker may pass a request on to the one that owns its subject

# Ends the pipeline if the thing is there, and goes on to create it if it is not.
x-unless-present: &unless_present
  policy:
    rules:
      - {when: "{{ output.status == 'ok' }}", then: {do: break}}
      - {when: "{{ output.http.status == 404 }}", then: {do: continue}}

x-created-meanwhile: &created_meanwhile
  policy:
    rules:
      - {when: "{{ output.http.status == 409 }}", then: {do: continue}}

workflow:
  # Responses and notices are short-lived. The others take the broker's defaults.
  - step: start
    set:
      ctx.api: "{{ workload.admin_url.rstrip('/') }}/admin/v2"
      ctx.policies:
        flow: {}
        request: {}
        response:
          retention_policies: &three_minutes {retentionTimeInMinutes: 3, retentionSizeInMB: -1}
          subscription_expiration_time_minutes: 30
        notify:
          retention_policies: *three_minutes
          subscription_expiration_time_minutes: 5
    next: ensure_tenant

  - step: ensure_tenant
    tool:
      - <<: *admin_api
        url: &tenant "{{ ctx.api }}/tenants/{{ workload.tenant }}"
        spec: *unless_present
      - <<: *admin_api
        name: clusters
        url: "{{ ctx.api }}/clusters"
      - <<: *admin_api
        method: PUT
        url: *tenant
        json: {adminRoles: [], allowedClusters: "{{ clusters.data }}"}
        spec: *created_meanwhile
    next: ensure_namespaces

  # Each is created with its policies in one request, so a kill leaves none half-made.
  - step: ensure_namespaces
    loop: {in: "{{ ctx.policies }}", iterator: wanted}
    tool:
      - <<: *admin_api
        url: &namespace "{{ ctx.api }}/namespaces/{{ workload.tenant }}/{{ wanted.key }}"
        spec: *unless_present
      - <<: *admin_api
        method: PUT
        url: *namespace
        json: "{{ wanted.value }}"
        spec: *created_meanwhile
    next: end

  - step: end
    tool:
      kind: noop
      result: {tenant: "{{ workload.tenant }}", namespaces: "{{ ctx.policies | list }}"}
