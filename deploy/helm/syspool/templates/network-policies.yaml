{{- with .Values.networkPolicy }}
{{- if .enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "syspool.metadata" (list $ "syspool-server") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {app: syspool-server}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: api}]
      from:
        - podSelector: {}
        {{- range concat .serverFrom .metricsFrom }}
        - {{ toJson . }}
        {{- end }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    {{- range concat .natsEgress .serverEgress }}
    - {{ toJson . }}
    {{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "syspool.metadata" (list $ "syspool-workers") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: syspool}
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: In, values: [worker, wake]}
  policyTypes: [Ingress, Egress]
  {{- /* A rule with no sources would let everyone in. */}}
  {{- with .metricsFrom }}
  ingress:
    - ports: [{port: metrics}]
      from: {{ toJson . }}
  {{- end }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    - ports: [{port: {{ int $.Values.server.port }}}]
      to:
        - podSelector:
            matchLabels: {app: syspool-server}
    {{- range concat .natsEgress .workerEgress }}
    - {{ toJson . }}
    {{- end }}
{{- end }}
{{- end }}
