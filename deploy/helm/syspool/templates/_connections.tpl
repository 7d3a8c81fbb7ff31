{{/* How pods reach the server, NATS and Postgres: variables, and the files that they name. */}}

{{- define "syspool.serverUrl" -}}
{{- $server := .Values.server }}
{{- $scheme := ternary "http" "https" (empty $server.tls.certSecret) }}
{{- $own := printf "%s://syspool-server.%s.svc:%d" $scheme .Release.Namespace (int $server.port) }}
{{- $server.url | default $own | trimSuffix "/" }}
{{- end }}

{{/* Takes (list variable secret key). */}}
{{- define "syspool.fromSecret" -}}
- name: {{ index . 0 }}
  valueFrom:
    secretKeyRef: {name: {{ index . 1 | quote }}, key: {{ index . 2 | quote }}}
{{- end }}

{{- define "syspool.apiEnv" -}}
- name: NOETL_SERVER_URL
  value: {{ include "syspool.serverUrl" . | quote }}
{{ include "syspool.fromSecret" (list "NOETL_INTERNAL_API_TOKEN" .Values.token.secret .Values.token.key) }}
{{- end }}

{{- define "syspool.natsEnv" -}}
- name: NATS_URL
  value: {{ .Values.nats.url | quote }}
{{- with .Values.nats.loginSecret }}
{{ include "syspool.fromSecret" (list "NATS_USER" . "user") }}
{{ include "syspool.fromSecret" (list "NATS_PASSWORD" . "password") }}
{{- end }}
{{- end }}

{{/*
Takes (list $ role), and gives the role's files as JSON: {variable: [secret, key]}.
Each is mounted under the name of its variable, and no other key of its Secret is.
*/}}
{{- define "syspool.files" -}}
{{- $values := (first .).Values }}
{{- $role := last . }}
{{- $all := dict }}
{{- if eq $role "server" }}
{{- $_ := set $all "SYSPOOL_TLS_CERT" (list $values.server.tls.certSecret "tls.crt") }}
{{- $_ := set $all "SYSPOOL_TLS_KEY" (list $values.server.tls.certSecret "tls.key") }}
{{- $_ := set $all "PGSSLROOTCERT" (list $values.postgres.caSecret "ca.crt") }}
{{- $_ := set $all "PGSSLCERT" (list $values.postgres.certSecret "tls.crt") }}
{{- $_ := set $all "PGSSLKEY" (list $values.postgres.certSecret "tls.key") }}
{{- else }}
{{- $_ := set $all "SYSPOOL_SERVER_CA" (list $values.server.tls.caSecret "ca.crt") }}
{{- end }}
{{- if ne $role "wake" }}
{{- $_ := set $all "NATS_CREDS" (list $values.nats.credsSecret "user.creds") }}
{{- $_ := set $all "NATS_CA" (list $values.nats.caSecret "ca.crt") }}
{{- $_ := set $all "NATS_CERT" (list $values.nats.certSecret "tls.crt") }}
{{- $_ := set $all "NATS_KEY" (list $values.nats.certSecret "tls.key") }}
{{- end }}
{{- $given := dict }}
{{- range $variable, $source := $all }}
{{- if first $source }}
{{- $_ := set $given $variable $source }}
{{- end }}
{{- end }}
{{- toJson $given }}
{{- end }}

{{/* These three take what syspool.files gives. */}}
{{- define "syspool.filesEnv" -}}
{{- range $variable, $_ := . }}
- {name: {{ $variable }}, value: /etc/syspool/secrets/{{ $variable }}}
{{- end }}
{{- end }}

{{- define "syspool.mounts" -}}
- {name: tmp, mountPath: /tmp}
{{- if . }}
- {name: secrets, mountPath: /etc/syspool/secrets, readOnly: true}
{{- end }}
{{- end }}

{{- define "syspool.volumes" -}}
- name: tmp
  emptyDir: {sizeLimit: 64Mi}
{{- if . }}
- name: secrets
  projected:
    defaultMode: 288  # 0440
    sources:
      {{- range $variable, $source := . }}
      - secret:
          name: {{ first $source | quote }}
          items: [{key: {{ last $source }}, path: {{ $variable }}}]
      {{- end }}
{{- end }}
{{- end }}

{{/* Takes (list $ pool), and gives the pool's ConfigMaps as JSON: {policy or bootstrap: name}. */}}
{{- define "syspool.configMaps" -}}
{{- $values := (first .).Values }}
{{- $maps := dict }}
{{- if or $values.policy.content $values.policy.configMap }}
{{- $_ := set $maps "policy" ($values.policy.configMap | default "syspool-policy") }}
{{- end }}
{{- if and (eq (last .) "system") (or $values.bootstrap.files $values.bootstrap.configMap) }}
{{- $_ := set $maps "bootstrap" ($values.bootstrap.configMap | default "syspool-bootstrap") }}
{{- end }}
{{- toJson $maps }}
{{- end }}
