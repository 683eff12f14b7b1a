{{/* The pod template of both workloads. */}}
{{- define "mproxy.pod" -}}
{{- $hasBroker := eq .Values.mode "sidecar" -}}
metadata:
  labels:
    {{- merge (include "mproxy.ownLabels" . | fromYaml) (.Values.podLabels | default dict) (.Values.commonLabels | default dict) | toYaml | nindent 4 }}
  {{- $annotations := dict "kubectl.kubernetes.io/default-container" "mproxy" }}
  {{- if $hasBroker }}
  {{- $_ := set $annotations "checksum/broker-config" (include "mproxy.brokerConfig" . | sha256sum) }}
  {{- end }}
  annotations:
    {{- merge (dict) (.Values.podAnnotations | default dict) $annotations | toYaml | nindent 4 }}
spec:
  automountServiceAccountToken: {{ not (empty .Values.serviceAccountName) }}
  enableServiceLinks: false
  # The proxy's drain, and then time for a broker to save its state.
  terminationGracePeriodSeconds: {{ add (include "mproxy.stopSeconds" .) 20 }}
  {{- include "mproxy.podContents" . | trim | nindent 2 }}
  {{- $fields := pick .Values "serviceAccountName" "imagePullSecrets" "priorityClassName" }}
  {{- $placement := pick .Values "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" }}
  {{- include "mproxy.fieldsSet" (merge $fields $placement (dict "securityContext" .Values.podSecurityContext)) | nindent 2 }}
{{- end }}

{{/* The containers and volumes that the chart puts in a pod, whether its own or a patched one. */}}
{{- define "mproxy.podContents" -}}
{{- $proxies := include "mproxy.container" . }}
{{- $containers := list }}
{{- $initContainers := list }}
{{- $volumes := list (include "mproxy.volumes" .) }}
{{- if eq .Values.mode "sidecar" }}
{{- $containers = append $containers (include "mproxy.brokerContainer" .) }}
{{- $volumes = append $volumes (include "mproxy.brokerVolumes" . | trim) }}
{{- end }}
{{- with .Values.initContainers }}
{{- $initContainers = append $initContainers (toYaml .) }}
{{- end }}
{{- if .Values.nativeSidecar }}
{{- $initContainers = append $initContainers $proxies }}
{{- else }}
{{- $containers = append $containers $proxies }}
{{- end }}
{{- with .Values.extraContainers }}
{{- $containers = append $containers (toYaml .) }}
{{- end }}
{{- range $field, $items := dict "initContainers" $initContainers "containers" $containers "volumes" $volumes }}
{{- with compact $items }}
{{ $field }}:
  {{- join "\n" . | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes a map, and gives those of its fields that are not empty. */}}
{{- define "mproxy.fieldsSet" -}}
{{- $set := dict }}
{{- range $field, $value := . }}
{{- if $value }}
{{- $_ := set $set $field $value }}
{{- end }}
{{- end }}
{{- with $set }}
{{- toYaml . }}
{{- end }}
{{- end }}
