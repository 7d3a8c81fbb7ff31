# docs/deployment.md is the manual. The chart makes no Secret: every one named here is yours.

image:
  repository: syspool  # built from deploy/Dockerfile
  tag: ""              # by default, the chart's appVersion
  pullPolicy: IfNotPresent
  pullSecrets: []      # names

bindAddress: 0.0.0.0   # "::" in an IPv6 cluster
env: []                # for the server and every pool, in a container's form

token:
  secret: noetl-internal-api-token
  key: token
  secondKey: second-token  # while the Secret has this key, the server accepts that token too

postgres:
  secret: syspool-postgres
  key: url             # postgresql://user:password@host:port/name
  caSecret: ""         # ca.crt. With it, Postgres must show a certificate for its host name
  certSecret: ""       # tls.crt and tls.key, to log in with a certificate

nats:
  url: nats://nats.nats.svc:4222  # without a login; tls:// asks for TLS; commas list servers
  loginSecret: ""      # user and password
  credsSecret: ""      # user.creds
  caSecret: ""         # ca.crt
  certSecret: ""       # tls.crt and tls.key
  monitor:             # read by KEDA
    endpoint: nats-headless.nats.svc:8222
    https: false
    account: $G

# The workers' policy (docs/policy.md). Give its text, or a ConfigMap of your own with the key
# policy.yml. Workers take up an edit without a restart.
policy:
  content: ""
  configMap: ""

# The system pool's bootstrap (docs/bootstrap.md). Give the text of bootstrap.yml and of the files
# that it names, by file name, or a ConfigMap of your own with those keys.
bootstrap:
  files: {}
  configMap: ""

server:
  replicas: 2
  port: 8082
  url: ""              # as workers and KEDA reach it; by default, its Service's
  tls:
    certSecret: ""     # tls.crt and tls.key, for syspool-server.<namespace>.svc
    caSecret: ""       # ca.crt, unless a public authority signed it. Workers get this key alone
  env: []
  resources:
    requests: {cpu: 250m, memory: 256Mi}
    limits: {memory: 1Gi}
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}

# What a pool has unless it says otherwise.
workerDefaults:
  enabled: true
  replicas: 2          # without autoscaling
  maxConcurrent: 16
  drainSeconds: 25
  metricsPort: 9090
  residents: []        # catalog paths. Empty means the publisher and the projector on `system`
  keychain: []         # variables of `env` that system/ playbooks may use as credentials
  tenants: []          # for a pool of your own: those that it is kept for. Empty means all
  env: []
  autoscaling:         # needs KEDA
    enabled: false
    minReplicas: 0
    maxReplicas: 10
    pollingSeconds: 10
    cooldownSeconds: 300
    commandsPerReplica: 10
    rowsPerReplica: 1000
  resources:
    requests: {cpu: 250m, memory: 256Mi}
    limits: {memory: 1Gi}
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}

# Each is the Deployment noetl-worker-<name>-pool. Add your own for system/dispatch to pick.
workerPools:
  system:
    autoscaling:
      enabled: true
      minReplicas: 0   # make it 1 if you have tenants: their requests need a system worker
  shared:
    replicas: 2

# Pods may reach DNS, and workers the server. The lists below allow the rest.
networkPolicy:
  enabled: true
  serverFrom:          # beside the release's own namespace; add your ingress controller's
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: keda}}
  metricsFrom:
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}
  natsEgress:
    - ports: [{port: 4222}]
  serverEgress:        # Postgres
    - ports: [{port: 5432}]
  workerEgress:        # what playbooks call
    - ports: [{port: 443}]
