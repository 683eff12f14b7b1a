{{/*
A sentence for each value that is set and has no effect, as a YAML map with the list `all`. Patch mode refuses them. The
other modes warn, so that a values file that installed before still does.
*/}}
{{- define "mproxy.unusedValues" -}}
{{- $values := .Values }}
{{- $mode := $values.mode }}
{{- $inMode := printf "with mode=%s" $mode }}
{{- /* For each value or group of values that is not used, the reason. */}}
{{- $unused := dict }}

{{- range without (list "patch" "embedded") $mode }}
{{- $_ := set $unused . $inMode }}
{{- end }}
{{- if ne $mode "sidecar" }}
{{- $_ := set $unused "broker" (print $inMode ", which installs no broker; target.url says where yours is") }}
{{- end }}
{{- if not (include "mproxy.ownsPod" .) }}
{{- $names := list "replicaCount" "strategy" "podDisruptionBudget" "serviceAccountName" "podSecurityContext" "priorityClassName" }}
{{- $names = concat $names (list "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints") }}
{{- if eq $mode "embedded" }}
{{- $names = concat $names (list "podLabels" "podAnnotations" "imagePullSecrets" "extraContainers" "initContainers") }}
{{- end }}
{{- range $names }}
{{- $_ := set $unused . (print $inMode "; set it in the workload's own chart") }}
{{- end }}
{{- end }}
{{- if $values.autoscaling.enabled }}
{{- $_ := set $unused "replicaCount" "with autoscaling.enabled; set autoscaling.minReplicas" }}
{{- end }}
{{- if include "mproxy.isLoopback" . }}
{{- $_ := set $unused "service" "while the proxy listens on loopback, since there is no Service for clients" }}
{{- else if not (include "mproxy.hasService" .) }}
{{- $_ := set $unused "service" "without embedded.selector, since there is no Service" }}
{{- else }}
{{- $listeners := include "mproxy.listeners" . | fromYaml }}
{{- range $scheme := list "mqtt" "mqtts" "ws" "wss" }}
{{- if not (hasKey $listeners $scheme) }}
{{- $_ := set $unused (print "service.ports." $scheme) "while that listener is off" }}
{{- $_ := set $unused (print "service.nodePorts." $scheme) "while that listener is off" }}
{{- end }}
{{- end }}
{{- end }}
{{- range $name := list "mqtt" "websocket" }}
{{- if not $values.tls.secretName }}
{{- $_ := set $unused (print "listeners." $name ".tlsPort") "without tls.secretName" }}
{{- else if not $values.tls.plaintext }}
{{- $_ := set $unused (print "listeners." $name ".port") "with tls.secretName; set tlsPort, or tls.plaintext to keep both ports" }}
{{- end }}
{{- end }}
{{- if not (include "mproxy.decidesReadiness" .) }}
{{- $_ := set $unused "probes.readiness" "for a native sidecar or a proxy on loopback, which has no readiness probe" }}
{{- end }}
{{- range $name := list "level" "clients" "topics" }}
{{- if get ($values.env | default dict) (print "MPROXY_LOG_" (upper $name)) }}
{{- $_ := set $unused (print "log." $name) (printf "while env.MPROXY_LOG_%s is set" (upper $name)) }}
{{- end }}
{{- end }}

{{- $defaults := include "mproxy.defaults" . | fromYaml }}
{{- if and (eq $mode "embedded") (not $values.target.url) }}
{{- $_ := set $defaults.broker "port" $values.broker.port }}
{{- end }}
{{- /* These two are too long to repeat, so they count as unchanged if they hold the defaults' own text. */}}
{{- if contains "/mosquitto/config/mosquitto.conf" (toJson $values.broker.command) }}
{{- $_ := set $defaults.broker "command" $values.broker.command }}
{{- end }}
{{- if contains "# The proxy checks logins" (toString $values.broker.config) }}
{{- $_ := set $defaults.broker "config" $values.broker.config }}
{{- end -}}

all:
{{- range $path, $reason := $unused }}
{{- $value := $values }}
{{- $default := $defaults }}
{{- range splitList "." $path }}
{{- $value = get ($value | default dict) . }}
{{- $default = get ($default | default dict) . }}
{{- end }}
{{- range include "mproxy.changedPaths" (list $path $value $default) | splitList "\n" | compact }}
  - {{ printf "%s has no effect %s." . $reason | quote }}
{{- end }}
{{- end }}
{{- range $label, $_ := include "mproxy.ownLabels" . | fromYaml }}
{{- range $name := include "mproxy.ownsPod" $ | empty | ternary (list "commonLabels") (list "commonLabels" "podLabels") }}
{{- if hasKey (get $values $name | default dict) $label }}
  - {{ printf "%s cannot change %s, which the chart sets." $name $label | quote }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes (list path value default). Gives a line for each path whose value is neither empty nor the default. */}}
{{- define "mproxy.changedPaths" -}}
{{- $path := first . }}
{{- $value := index . 1 }}
{{- $default := last . }}
{{- if kindIs "map" $value }}
{{- range $name, $inner := $value }}
{{- include "mproxy.changedPaths" (list (print $path "." $name) $inner (get ($default | default dict) $name)) }}
{{- end }}
{{- else if and (or $value (eq (toJson $value) "0")) (ne (toJson $value) (toJson $default)) }}
{{ $path }}
{{- end }}
{{- end }}

{{/* A template cannot read values.yaml, so this repeats those of its defaults that can be unused and are not empty. */}}
{{- define "mproxy.defaults" -}}
patch: { kind: StatefulSet }
replicaCount: 1
{{- with include "mproxy.usualPorts" . | fromYaml }}
listeners:
  mqtt: { port: {{ .mqtt }}, tlsPort: {{ .mqtts }} }
  websocket: { port: {{ .ws }}, tlsPort: {{ .wss }} }
{{- end }}
log: { level: info }
probes:
  readiness: { periodSeconds: 5, timeoutSeconds: 3, failureThreshold: 2 }
broker:
  image: { repository: eclipse-mosquitto, tag: 2.0.22, pullPolicy: IfNotPresent }
  port: 1884
  configPath: /mosquitto/config/mosquitto.conf
  dataPath: /mosquitto/data
  persistence: { size: 1Gi }
  resources: { requests: { cpu: 50m, memory: 64Mi }, limits: { memory: 512Mi } }
  securityContext:
    runAsNonRoot: true
    runAsUser: 1883
    runAsGroup: 1883
    readOnlyRootFilesystem: true
    capabilities: { drop: [ALL] }
    seccompProfile: { type: RuntimeDefault }
service: { type: ClusterIP }
podDisruptionBudget: { enabled: true, maxUnavailable: 1 }
podSecurityContext: { fsGroup: 1883, fsGroupChangePolicy: OnRootMismatch }
{{- end }}
