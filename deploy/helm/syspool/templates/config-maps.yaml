{{- with .Values.policy.content }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "syspool.metadata" (list $ "syspool-policy") | nindent 2 }}
data:
  {{- dict "policy.yml" . | toYaml | nindent 2 }}
{{ end }}
{{- with .Values.bootstrap.files }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "syspool.metadata" (list $ "syspool-bootstrap") | nindent 2 }}
data:
  {{- toYaml . | nindent 2 }}
{{ end }}
