{{- /* The same objects as `syspool keda render`; cli/syspool/_keda.py gives the reasons. */}}
{{- range $poolName, $pool := include "syspool.pools" . | fromJson }}
{{- $name := printf "noetl-worker-%s-pool" $poolName }}
{{- $scaling := $pool.autoscaling }}
{{- if $scaling.enabled }}
{{- if eq $poolName "system" }}
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  {{- include "syspool.metadata" (list $ $name) | nindent 2 }}
spec:
  secretTargetRef:
    - {parameter: token, name: {{ quote $.Values.token.secret }}, key: {{ quote $.Values.token.key }}}
{{- end }}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  {{- include "syspool.metadata" (list $ $name) | nindent 2 }}
spec:
  scaleTargetRef: {name: {{ $name }}}
  minReplicaCount: {{ int $scaling.minReplicas }}
  maxReplicaCount: {{ int $scaling.maxReplicas }}
  pollingInterval: {{ int $scaling.pollingSeconds }}
  cooldownPeriod: {{ int $scaling.cooldownSeconds }}
  fallback:
    failureThreshold: 3
    replicas: {{ max 1 (int $scaling.minReplicas) }}
    behavior: currentReplicasIfHigher
  triggers:
    - type: nats-jetstream
      name: commands
      metadata:
        natsServerMonitoringEndpoint: {{ quote $.Values.nats.monitor.endpoint }}
        useHttps: {{ quote $.Values.nats.monitor.https }}
        account: {{ quote $.Values.nats.monitor.account }}
        stream: NOETL_COMMANDS
        consumer: noetl_worker_pool_{{ $poolName }}
        lagThreshold: {{ int $scaling.commandsPerReplica | quote }}
        activationLagThreshold: "0"
    {{- if eq $poolName "system" }}
    - type: metrics-api
      name: outbox
      metadata:
        url: {{ printf "%s/api/internal/outbox/pending-count" (include "syspool.serverUrl" $) | quote }}
        valueLocation: pending
        targetValue: {{ int $scaling.rowsPerReplica | quote }}
        activationTargetValue: "0"
        authMode: bearer
      authenticationRef: {name: {{ $name }}}
    {{- end }}
{{- end }}
{{- end }}
