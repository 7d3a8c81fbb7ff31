{{- /*
Only workers read the bootstrap file, the policy and the alert webhook. So after each install and
upgrade, a pool that may be at zero is sent a command which does nothing but bring one up.
*/}}
{{- $scaling := dig "system" "autoscaling" dict (include "syspool.pools" . | fromJson) }}
{{- if and $scaling.enabled (not $scaling.minReplicas) }}
{{- $files := include "syspool.files" (list . "wake") | fromJson }}
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "syspool.metadata" (list . "syspool-wake") | nindent 2 }}
  annotations:
    helm.sh/hook: post-install,post-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 10  # it fails until the server is up
  template:
    metadata:
      labels:
        app.kubernetes.io/component: wake
        {{- include "syspool.labels" . | nindent 8 }}
    spec:
      restartPolicy: OnFailure
      serviceAccountName: syspool-server
      {{- include "syspool.pod" . | nindent 6 }}
      nodeSelector: {{ toJson .Values.server.nodeSelector }}
      tolerations: {{ toJson .Values.server.tolerations }}
      containers:
        - name: wake
          {{- include "syspool.container" . | nindent 10 }}
          args: [execute, system/bootstrap/reconcile]
          env:
            {{- include "syspool.apiEnv" . | nindent 12 }}
            {{- include "syspool.filesEnv" $files | indent 12 }}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 256Mi}
          volumeMounts:
            {{- include "syspool.mounts" $files | nindent 12 }}
      volumes:
        {{- include "syspool.volumes" $files | nindent 8 }}
{{- end }}
