{{- /* What values.schema.json cannot say. This file renders nothing. */}}
{{- if eq .Values.token.secret .Values.postgres.secret }}
{{- fail "postgres.secret cannot be token.secret, which the system pool's Role may read" }}
{{- end }}
{{- range $kind, $inline := dict "policy" "content" "bootstrap" "files" }}
{{- $given := get $.Values $kind }}
{{- if and $given.configMap (get $given $inline) }}
{{- fail (printf "give %s.%s or %s.configMap, not both" $kind $inline $kind) }}
{{- end }}
{{- end }}
{{- if and .Values.bootstrap.files (not (hasKey .Values.bootstrap.files "bootstrap.yml")) }}
{{- fail "bootstrap.files must have bootstrap.yml" }}
{{- end }}
{{- range $name, $pool := include "syspool.pools" . | fromJson }}
{{- if gt (int $pool.autoscaling.minReplicas) (int $pool.autoscaling.maxReplicas) }}
{{- fail (printf "workerPools.%s.autoscaling: minReplicas cannot be more than maxReplicas" $name) }}
{{- end }}
{{- if and $pool.tenants (has $name (list "system" "shared")) }}
{{- fail (printf "workerPools.%s.tenants: only a pool of your own can be kept for tenants" $name) }}
{{- end }}
{{- range concat $.Values.env $pool.env }}
{{- if or (eq .name "SYSPOOL_DATABASE_URL") (eq (dig "valueFrom" "secretKeyRef" "name" "" .) $.Values.postgres.secret) }}
{{- fail (printf "workerPools.%s: %s would give a worker the database's credentials" $name .name) }}
{{- end }}
{{- end }}
{{- end }}
