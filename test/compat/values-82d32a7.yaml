# sidecar:    a broker pod with the proxy beside it, as the only way in.
# standalone: a Deployment of proxies in front of the broker at `target.url`.
# embedded:   nothing; a parent chart adds the "mproxy.container" template to its own pod.
mode: sidecar

# In sidecar mode, more than 1 needs `broker.clustered`.
replicaCount: 1

nameOverride: ''
fullnameOverride: ''

# Build it from the Dockerfile, and push it to where your cluster pulls from.
image:
  repository: mproxy
  # By default, the chart's appVersion.
  tag: ''
  pullPolicy: IfNotPresent
imagePullSecrets: []

target:
  # The broker of every listener: mqtt://, mqtts://, ws://, wss:// or unix://.
  # Required in standalone mode. Otherwise, by default, `broker.port` on loopback.
  url: ''
  # A Secret whose ca.crt a TLS broker is verified against.
  caSecretName: ''
  # A kubernetes.io/tls Secret with the certificate that the broker sees.
  certSecretName: ''

listeners:
  # For the metrics port too. Use '::' in an IPv6 or dual-stack cluster.
  host: 0.0.0.0
  mqtt:
    enabled: true
    port: 1883
    tlsPort: 8883
  websocket:
    enabled: true
    port: 8080
    tlsPort: 8081
    # Or several, as in '/,/ws,/mqtt', or '*' for any.
    path: /mqtt

tls:
  # A kubernetes.io/tls Secret. With it, each listener serves its tlsPort in place of its port.
  secretName: ''
  # A Secret with ca.crt. With it, TLS clients must show a certificate that this CA signed.
  clientCaSecretName: ''
  # Keep the plain ports beside the TLS ones.
  plaintext: false

# Both reload with no restart.
auth:
  # A Secret that holds a Mosquitto password file under `key`.
  passwords:
    secretName: ''
    key: passwords
  # A ConfigMap that holds a Mosquitto ACL file under `key`.
  acl:
    configMapName: ''
    key: acl

# The rules file: the list of rules itself, or a ConfigMap that holds the file under `key`, beside any schemas.
# It reloads with no restart.
rules:
  inline: []
  configMapName: ''
  key: rules.yaml

# A ConfigMap of handler modules, and the keys of those to load, in order. They load at start only.
handlers:
  configMapName: ''
  modules: []

# Any other setting, as NAME: value, or as NAME: { secretKeyRef: … } or another `valueFrom` source.
env:
  MPROXY_LOG_LEVEL: info
envFrom: []
extraVolumes: []
extraVolumeMounts: []

shutdown:
  # How long a stopping proxy still takes connections, while load balancers catch up.
  delaySeconds: 5
  # From SIGTERM to exit, the delay included. The broker's stop and the pod's grace period follow from it.
  timeoutSeconds: 10

# /metrics, /healthz and /readyz. Only the headless Service has this port.
metrics:
  port: 9464

# It listens on the pod's loopback, for `kubectl port-forward`. No Service exposes it.
inspector:
  enabled: false
  port: 9465

# Writes all traffic, payloads included, to rotating files in /var/lib/mproxy/capture.
capture:
  enabled: false
  maxSize: 256MiB
  # A PersistentVolumeClaim, which replicas may share. Without one, the files go with the pod.
  claimName: ''

probes:
  startup:
    periodSeconds: 2
    failureThreshold: 30
  # Patient, since a restart drops every client.
  liveness:
    periodSeconds: 10
    timeoutSeconds: 5
    failureThreshold: 6
  readiness:
    periodSeconds: 5
    timeoutSeconds: 3
    failureThreshold: 2

# The limit suits 10,000 TLS clients, at 80 kB each. Request what yours take: docs/kubernetes.md has the sizing.
resources:
  requests:
    cpu: 100m
    memory: 128Mi
  limits:
    memory: 1Gi

securityContext:
  runAsNonRoot: true
  runAsUser: 1000
  runAsGroup: 1000
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities:
    drop: [ALL]
  seccompProfile:
    type: RuntimeDefault

# The broker of sidecar mode.
broker:
  image:
    repository: eclipse-mosquitto
    tag: 2.0.22
    pullPolicy: IfNotPresent
  # Where the proxy finds it. The broker must bind this port to 127.0.0.1, or clients can go around the proxy.
  port: 1884
  # Say true only if the replicas share sessions and messages. Mosquitto's do not.
  clustered: false
  # Empty lists leave the image's own.
  # containerd 2 gives a soft limit of 1,024 descriptors, which Mosquitto does not raise, so a shell does it first.
  command:
    - sh
    - -c
    - |
      limit=65536 soft=$(ulimit -Sn) hard=$(ulimit -Hn)
      if [ "$hard" != unlimited ] && [ "$hard" -lt "$limit" ]; then limit=$hard; fi
      if [ "$soft" != unlimited ] && [ "$soft" -lt "$limit" ]; then ulimit -Sn "$limit"; fi
      exec "$0" "$@"
    - mosquitto
    - -c
    - /mosquitto/config/mosquitto.conf
  args: []
  # A template for the file at `configPath`, which is then alone in its folder. Empty mounts nothing.
  config: |
    listener {{ .Values.broker.port }} 127.0.0.1
    # The proxy checks logins, and logs connections with their real addresses.
    allow_anonymous true
    connection_messages false
    set_tcp_nodelay true
    {{- if .Values.broker.persistence.enabled }}
    persistence true
    persistence_location {{ .Values.broker.dataPath }}/
    autosave_interval 60
    {{- end }}
  # Lines to add to `config`.
  extraConfig: ''
  configPath: /mosquitto/config/mosquitto.conf
  # Writable, and kept across pods if `persistence` is on.
  dataPath: /mosquitto/data
  # Kubernetes does not let these change after the install.
  persistence:
    enabled: false
    size: 1Gi
    storageClassName: ''
  # In the form of the proxy's `env`.
  env: {}
  # Of the pod's `extraVolumes`.
  extraVolumeMounts: []
  resources:
    requests:
      cpu: 50m
      memory: 64Mi
    limits:
      memory: 512Mi
  securityContext:
    runAsNonRoot: true
    runAsUser: 1883
    runAsGroup: 1883
    readOnlyRootFilesystem: true
    allowPrivilegeEscalation: false
    capabilities:
      drop: [ALL]
    seccompProfile:
      type: RuntimeDefault

service:
  type: ClusterIP
  annotations: {}
  # By listener (mqtt, mqtts, ws, wss), such as { wss: 443 }. By default, the listener's own port.
  ports: {}
  nodePorts: {}
  # Local keeps clients' addresses.
  externalTrafficPolicy: ''
  loadBalancerSourceRanges: []
  ipFamilyPolicy: ''

# Standalone mode only.
autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  # For each proxy, which can use about one core.
  targetCPU: 700m
  # In place of that, a share of the CPU request.
  targetCPUUtilizationPercentage: null
  # Each proxy that goes makes its clients reconnect, so they go slowly.
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 900
      policies:
        - type: Pods
          value: 1
          periodSeconds: 300

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# Limits what reaches the pods. What leaves them is not limited.
networkPolicy:
  enabled: false
  # The peers that may reach the listeners. Empty lets anyone.
  clientsFrom: []
  # The peers that may reach the metrics port. Empty lets nobody.
  metricsFrom:
    - namespaceSelector: {}

# Needs the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

# The pods get an API token only if this is set.
serviceAccountName: ''
podAnnotations: {}
podLabels: {}
podSecurityContext:
  fsGroup: 1883
  fsGroupChangePolicy: OnRootMismatch
priorityClassName: ''
nodeSelector: {}
tolerations: []
affinity: {}
topologySpreadConstraints: []
