# docs/kubernetes.md is the guide to this chart, and docs/chart.md is its reference.

# sidecar:    installs a new broker, with the proxy beside it as the only way in.
# patch:      adds the proxy to the pods of a broker or an application that you already run.
# standalone: installs a Deployment of proxies in front of the broker at `target.url`.
# embedded:   a parent chart includes the "mproxy.container" and "mproxy.volumes" templates in its own pod.
mode: sidecar

# The workload that patch mode adds the proxy to. Pipe `helm template` into
# `kubectl apply --server-side --field-manager mproxy --force-conflicts -f -`, and do not use `helm install`.
patch:
  # StatefulSet, Deployment, DaemonSet or CronJob. A Job cannot be changed once it exists, so patch it with Kustomize.
  kind: StatefulSet
  name: ''
  # The labels of its pods, which the proxy's Services, monitor and NetworkPolicy select.
  selector: {}
  # Applying the output with this set takes the proxy out again, and deletes the objects that came with it.
  remove: false

embedded:
  # The labels of the parent chart's pods. With them, this chart renders its Services, monitor and NetworkPolicy,
  # and the names of the container's ports start with `mproxy-`, so that they differ from the broker's.
  selector: {}
  # Mounts `log` as a file, so that a change restarts no pod. The parent chart must then include "mproxy.volumes".
  mountLogFile: false

# For an application's pod or a Job, in patch or embedded mode, on Kubernetes 1.29 or later. The proxy starts before the
# application and stops after it. It listens on loopback by default, and does not decide whether the pod is ready.
nativeSidecar: false

# In sidecar mode, more than 1 replica needs `broker.clustered`.
replicaCount: 1

# Proxy containers in each pod, which share the listeners' ports. Each can use about one core, and gets all of `resources`.
# Each has its own metrics and inspector ports, 2 above those of the one before.
processes: 1

nameOverride: ''
fullnameOverride: ''
# Added to every object of the chart, and to its own pods.
commonLabels: {}

# Build it from the Dockerfile, and push it to where your cluster pulls from.
image:
  repository: mproxy
  # By default, the chart's appVersion.
  tag: ''
  # Such as sha256:…. It decides which image runs, whatever the tag.
  digest: ''
  pullPolicy: IfNotPresent
imagePullSecrets: []

target:
  # The broker of every listener: mqtt://, mqtts://, ws://, wss:// or unix://.
  # Required in standalone mode and for a native sidecar. The default is `broker.port` on loopback, or 1883 in patch mode.
  url: ''
  # A Secret whose ca.crt a TLS broker is verified against.
  caSecretName: ''
  # A kubernetes.io/tls Secret with the certificate that the broker sees.
  certSecretName: ''
  # A Secret with the `username` and `password` that the broker gets in place of each client's own.
  credentialsSecretName: ''

# In patch mode, every default port is 20000 higher, such as 21883, so that it is free beside any stock broker.
# The Service still offers the usual numbers.
listeners:
  # 0.0.0.0 by default, and 127.0.0.1 for a native sidecar. Use '::' or '::1' in an IPv6 or dual-stack cluster.
  # On loopback only the pod's own containers can connect, so there is no Service for clients and no readiness probe.
  host: null
  mqtt:
    enabled: true
    port: null # 1883
    tlsPort: null # 8883
  websocket:
    enabled: true
    port: null # 8080
    tlsPort: null # 8081
    # Or several, as in '/,/ws,/mqtt', or '*' for any.
    path: /mqtt

tls:
  # A kubernetes.io/tls Secret. With it, each listener serves its tlsPort in place of its port.
  secretName: ''
  # A Secret with ca.crt. With it, TLS clients must show a certificate that this CA signed.
  clientCaSecretName: ''
  # Keep the plain ports beside the TLS ones.
  plaintext: false

# A change to either file applies with no restart.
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

# A change applies to open connections, and restarts no pod. In embedded mode, that needs `embedded.mountLogFile`.
log:
  # debug, info, warn, error or silent.
  level: info
  # Log every packet of these client ids, or under these topic filters. Each is a list, or text with commas.
  clients: []
  topics: []

# Any other setting, as NAME: value, or as NAME: { secretKeyRef: … } or another `valueFrom` source.
env:
  # If set, it wins over `log.level`.
  MPROXY_LOG_LEVEL: null
envFrom: []
extraVolumes: []
extraVolumeMounts: []
# More containers for the pod.
extraContainers: []
initContainers: []

shutdown:
  # How long a stopping proxy still takes connections, while load balancers catch up. 5 by default, or 0 on loopback.
  delaySeconds: null
  # After the delay, connections are closed evenly over this time, so that their clients move to other pods gradually.
  spreadSeconds: 0
  # The time from SIGTERM to exit, including the delay. The chart adds the spread to it, and derives the time of the
  # broker's stop and the pod's grace period from the sum.
  timeoutSeconds: 10

# /metrics, /healthz and /readyz. Only the headless Service has this port.
metrics:
  port: null # 9464

# It listens on the pod's loopback, for `kubectl port-forward`. No Service exposes it.
inspector:
  enabled: false
  port: null # 9465

# Writes all traffic, payloads included, to rotating files in /var/lib/mproxy/capture.
capture:
  enabled: false
  # For all processes together.
  maxSize: 256MiB
  # A PersistentVolumeClaim, which replicas may share. Without one, the files are deleted with the pod.
  claimName: ''

probes:
  startup:
    periodSeconds: 2
    failureThreshold: 30
  # This probe tolerates a minute of failures, because a restart disconnects every client.
  liveness:
    periodSeconds: 10
    timeoutSeconds: 5
    failureThreshold: 6
  readiness:
    periodSeconds: 5
    timeoutSeconds: 3
    failureThreshold: 2

# For each process. Request what your clients take: see docs/performance.md#sizing.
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
    digest: ''
    pullPolicy: IfNotPresent
  # Where the proxy finds it. The broker must bind this port to 127.0.0.1, or clients can bypass the proxy.
  port: 1884
  # Set this only if the replicas share sessions and messages. Mosquitto's do not.
  clustered: false
  # If `command` or `args` is an empty list, the image's default applies.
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
  # A template for the file at `configPath`. The mount hides the other files of that folder. If empty, nothing is mounted.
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
  # The broker's variables, in the same form as the proxy's `env`.
  env: {}
  # The broker's mounts of the volumes in `extraVolumes`.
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
  loadBalancerClass: ''
  ipFamilyPolicy: ''

# The Deployment's `strategy` in standalone mode, or the StatefulSet's `updateStrategy` in sidecar mode.
# By default, pods are replaced one at a time.
strategy: {}

# Standalone mode only.
autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  # The average CPU use to aim for in each process. A process can use about one core.
  targetCPU: 700m
  # A percentage of the CPU request to aim for, in place of `targetCPU`.
  targetCPUUtilizationPercentage: null
  # Pods are removed slowly, because the clients of each removed pod must reconnect.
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

# Restricts ingress to the pods. Egress is not restricted.
networkPolicy:
  enabled: false
  # The peers that may reach the listeners. If the list is empty, anyone may.
  clientsFrom: []
  # The peers that may reach the metrics port. If the list is empty, nobody may.
  metricsFrom:
    - namespaceSelector: {}
  # Rules for the pod's other ports, such as a broker's dashboard, which the policy would otherwise close.
  extraIngress: []

# Needs the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
  # By default, the release's namespace.
  namespace: ''
  relabelings: []
  metricRelabelings: []

# The alerts of files/alerts.yaml, for this namespace. Needs the Prometheus Operator.
prometheusRule:
  enabled: false
  # The labels by which your Prometheus selects rules.
  labels: {}
  namespace: ''
  # Where you publish docs/production.md. Each alert links to its entry there.
  runbookUrl: docs/production.md
  # The names of alerts to leave out.
  disabled: []

# A ConfigMap with the Grafana dashboard. Grafana's sidecar finds it by its labels.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: '1'
  annotations: {}
  namespace: ''

# The pods get an API token only if this is set. With env.MPROXY_OIDC_ISSUER=kubernetes, the proxy's containers get one anyway.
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
