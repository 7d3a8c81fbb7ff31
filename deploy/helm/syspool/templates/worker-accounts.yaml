{{- range $poolName, $_ := include "syspool.pools" . | fromJson }}
{{- $name := printf "noetl-worker-%s-pool" $poolName }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "syspool.metadata" (list $ $name) | nindent 2 }}
automountServiceAccountToken: false
{{- if eq $poolName "system" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "syspool.metadata" (list $ $name) | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ quote $.Values.token.secret }}]
    verbs: [get]
  {{- /* An empty list of names would mean all of them. */}}
  {{- with include "syspool.configMaps" (list $ $poolName) | fromJson }}
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: {{ values . | uniq | sortAlpha | toJson }}
    verbs: [get]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "syspool.metadata" (list $ $name) | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ quote $.Release.Namespace }}}
{{- end }}
{{- end }}
