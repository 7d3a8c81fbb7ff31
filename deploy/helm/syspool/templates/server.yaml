{{- $server := .Values.server }}
{{- $named := list . "syspool-server" }}
{{- $files := include "syspool.files" (list . "server") | fromJson }}
{{- $scheme := ternary "HTTP" "HTTPS" (empty $server.tls.certSecret) }}
{{- $extraPools := list }}
{{- range $name, $pool := omit (include "syspool.pools" . | fromJson) "system" "shared" }}
{{- range $pool.tenants }}
{{- $extraPools = append $extraPools (printf "%s:%s" $name .) }}
{{- else }}
{{- $extraPools = append $extraPools $name }}
{{- end }}
{{- end }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "syspool.metadata" $named | nindent 2 }}
automountServiceAccountToken: false
---
apiVersion: v1
kind: Service
metadata:
  {{- include "syspool.metadata" $named | nindent 2 }}
spec:
  selector: {app: syspool-server}
  ports:
    - {name: api, port: {{ int $server.port }}, targetPort: api}
---
{{ include "syspool.disruptionBudget" $named }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "syspool.metadata" $named | nindent 2 }}
spec:
  replicas: {{ int $server.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app: syspool-server}
  template:
    metadata:
      labels:
        app: syspool-server
        app.kubernetes.io/component: server
        {{- include "syspool.labels" . | nindent 8 }}
      annotations: {{ toJson $server.podAnnotations }}
    spec:
      serviceAccountName: syspool-server
      terminationGracePeriodSeconds: 30  # the pause below, and 10 s for open requests
      {{- include "syspool.pod" . | nindent 6 }}
      {{- include "syspool.placement" (list "syspool-server" $server) | nindent 6 }}
      containers:
        - name: server
          {{- include "syspool.container" . | nindent 10 }}
          args: [server, --host, {{ quote .Values.bindAddress }}, --port, {{ int $server.port | quote }}]
          env:
            {{- include "syspool.fromSecret" (list "SYSPOOL_DATABASE_URL" .Values.postgres.secret .Values.postgres.key) | nindent 12 }}
            {{- if .Values.postgres.caSecret }}
            - {name: PGSSLMODE, value: verify-full}
            {{- end }}
            {{- include "syspool.apiEnv" . | nindent 12 }}
            - name: SYSPOOL_SECOND_TOKEN
              valueFrom:
                secretKeyRef:
                  name: {{ quote .Values.token.secret }}
                  key: {{ quote .Values.token.secondKey }}
                  optional: true
            {{- include "syspool.natsEnv" . | nindent 12 }}
            {{- include "syspool.filesEnv" $files | indent 12 }}
            {{- with $extraPools }}
            - {name: SYSPOOL_EXTRA_POOLS, value: {{ join "," . | quote }}}
            {{- end }}
            {{- range concat .Values.env $server.env }}
            - {{ toJson . }}
            {{- end }}
          ports:
            - {name: api, containerPort: {{ int $server.port }}}
          # It listens only once it has migrated, or has waited for the replica that does.
          startupProbe:
            httpGet: {path: /api/health, port: api, scheme: {{ $scheme }}}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /api/health, port: api, scheme: {{ $scheme }}}
            periodSeconds: 15
            timeoutSeconds: 5
            failureThreshold: 4
          readinessProbe:
            httpGet: {path: /api/ready, port: api, scheme: {{ $scheme }}}
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            preStop:  # the Service goes on sending requests for a moment
              exec: {command: [sleep, "5"]}
          resources: {{ toJson $server.resources }}
          volumeMounts:
            {{- include "syspool.mounts" $files | nindent 12 }}
      volumes:
        {{- include "syspool.volumes" $files | nindent 8 }}
