{{- $files := include "syspool.files" (list . "worker") | fromJson }}
{{- $host := ternary (printf "[%s]" .Values.bindAddress) .Values.bindAddress (contains ":" .Values.bindAddress) }}
{{- range $poolName, $pool := include "syspool.pools" . | fromJson }}
{{- $name := printf "noetl-worker-%s-pool" $poolName }}
{{- $configMaps := include "syspool.configMaps" (list $ $poolName) | fromJson }}
{{- $keychain := $pool.keychain }}
{{- if eq $poolName "system" }}
{{- $keychain = prepend $keychain "NOETL_INTERNAL_API_TOKEN" | uniq }}
{{- end }}
---
{{ include "syspool.disruptionBudget" (list $ $name) }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "syspool.metadata" (list $ $name) | nindent 2 }}
spec:
  {{- if not $pool.autoscaling.enabled }}
  replicas: {{ int $pool.replicas }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
  selector:
    matchLabels: {app: {{ $name }}}
  template:
    metadata:
      labels:
        app: {{ $name }}
        app.kubernetes.io/component: worker
        {{- include "syspool.labels" $ | nindent 8 }}
      annotations: {{ toJson $pool.podAnnotations }}
    spec:
      serviceAccountName: {{ $name }}
      # After the drain, a token's renewal may have 10 s more.
      terminationGracePeriodSeconds: {{ add (int $pool.drainSeconds) 15 }}
      {{- include "syspool.pod" $ | nindent 6 }}
      {{- include "syspool.placement" (list $name $pool) | nindent 6 }}
      containers:
        - name: worker
          {{- include "syspool.container" $ | nindent 10 }}
          args:
            - worker
            - --pool={{ $poolName }}
            {{- range $pool.residents }}
            - {{ printf "--resident=%s" . | quote }}
            {{- end }}
            {{- range $kind, $_ := $configMaps }}
            - --{{ $kind }}=/etc/syspool/{{ $kind }}/{{ $kind }}.yml
            {{- end }}
          env:
            {{- include "syspool.apiEnv" $ | nindent 12 }}
            {{- with $keychain }}
            - {name: NOETL_KEYCHAIN_ENV_VARS, value: {{ join "," . | quote }}}
            {{- end }}
            {{- include "syspool.natsEnv" $ | nindent 12 }}
            {{- include "syspool.filesEnv" $files | indent 12 }}
            - {name: NATS_CONSUMER, value: noetl_worker_pool_{{ $poolName }}}
            - {name: NATS_FILTER_SUBJECT, value: "noetl.commands.{{ $poolName }}.>"}
            - name: WORKER_ID
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - {name: WORKER_MAX_CONCURRENT, value: {{ int $pool.maxConcurrent | quote }}}
            - {name: WORKER_METRICS_BIND, value: "{{ $host }}:{{ int $pool.metricsPort }}"}
            - {name: SYSPOOL_DRAIN_SECONDS, value: {{ int $pool.drainSeconds | quote }}}
            {{- range concat $.Values.env $pool.env }}
            - {{ toJson . }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: {{ int $pool.metricsPort }}}
          startupProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 15
            timeoutSeconds: 5
            failureThreshold: 4
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 3
          resources: {{ toJson $pool.resources }}
          volumeMounts:
            {{- include "syspool.mounts" $files | nindent 12 }}
            {{- /* Whole folders, since a subPath never shows an edit. */}}
            {{- range $kind, $_ := $configMaps }}
            - {name: {{ $kind }}, mountPath: /etc/syspool/{{ $kind }}, readOnly: true}
            {{- end }}
      volumes:
        {{- include "syspool.volumes" $files | nindent 8 }}
        {{- range $kind, $configMap := $configMaps }}
        - name: {{ $kind }}
          configMap: {name: {{ quote $configMap }}}
        {{- end }}
{{- end }}
