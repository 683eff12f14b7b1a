{{/*
"mproxy.container" and "mproxy.volumes" are for parent charts too, which pass .Subcharts.mproxy. Each gives list items.

Beside a broker the proxy is an ordinary container, since a native sidecar is stopped only after the broker, too late to drain.
*/}}
{{- define "mproxy.container" -}}
{{- include "mproxy.validate" . }}
{{- $containers := list }}
{{- /* `helm template` prints no notes, and neither does a subchart. */}}
{{- range (include "mproxy.unusedValues" . | fromYaml).all }}
{{- $containers = append $containers (print "# WARNING: " .) }}
{{- end }}
{{- range (include "mproxy.processes" . | fromYaml).all }}
{{- $containers = append $containers (include "mproxy.processContainer" (list $ .)) }}
{{- end }}
{{- join "\n" $containers }}
{{- end }}

{{/* Takes (list $ process). */}}
{{- define "mproxy.processContainer" -}}
{{- $root := first . }}
{{- $process := last . }}
{{- $settings := include "mproxy.settings" . | fromYaml }}
{{- with $root }}
{{- $probes := dict "startup" "/healthz" "liveness" "/healthz" }}
{{- if include "mproxy.decidesReadiness" . }}
{{- $_ := set $probes "readiness" "/readyz" }}
{{- end -}}
- name: mproxy{{ $process.suffix }}
  image: {{ include "mproxy.image" (list .Values.image (.Values.image.tag | default .Chart.AppVersion)) }}
  imagePullPolicy: {{ .Values.image.pullPolicy }}
  {{- if .Values.nativeSidecar }}
  restartPolicy: Always
  {{- end }}
  {{- $env := .Values.env | default dict }}
  {{- if include "mproxy.hasLogFile" . }}
  args: [--env-file, /etc/mproxy/log/log.env]
  {{- else }}
  {{- $env = merge (dict) $env (include "mproxy.logSettings" . | fromYaml) }}
  {{- end }}
  env:
    {{- include "mproxy.envItems" $settings | trim | nindent 4 }}
    {{- with include "mproxy.envItems" $env }}
    {{- trim . | nindent 4 }}
    {{- end }}
  {{- with .Values.envFrom }}
  envFrom:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  ports:
    {{- /* A pod names each port once, and what reaches it is shared among all that listen. */}}
    {{- if not (or $process.suffix (include "mproxy.isLoopback" .)) }}
    {{- range include "mproxy.listeners" . | fromYaml }}
    - name: {{ .portName }}
      containerPort: {{ .port }}
    {{- end }}
    {{- end }}
    - name: {{ $process.metricsPortName }}
      containerPort: {{ $process.metrics }}
  {{- range $probe, $path := $probes }}
  {{ $probe }}Probe:
    httpGet:
      path: {{ $path }}
      port: {{ $process.metrics }}
    {{- with get ($root.Values.probes | default dict) $probe }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  {{- end }}
  {{- with include "mproxy.volumeMounts" . }}
  volumeMounts:
    {{- trim . | nindent 4 }}
  {{- end }}
  terminationMessagePolicy: FallbackToLogsOnError
  {{- include "mproxy.fieldsSet" (pick .Values "resources" "securityContext") | nindent 2 }}
{{- end }}
{{- end }}

{{/* Not empty if the proxy has a readiness probe. An application stays in service while its broker is down. */}}
{{- define "mproxy.decidesReadiness" -}}
{{ if not (or .Values.nativeSidecar (include "mproxy.isLoopback" .)) }}true{{ end }}
{{- end }}

{{/* Takes (list image tag). */}}
{{- define "mproxy.image" -}}
{{- if and (last .) (regexMatch ":[^/]*$" (first .).repository) }}
{{- fail (printf "The image repository %s includes a tag or a digest. Put that in `tag` or `digest` instead." (first .).repository) }}
{{- end -}}
"{{ (first .).repository }}{{ with last . }}:{{ . }}{{ end }}{{ with (first .).digest }}@{{ . }}{{ end }}"
{{- end }}

{{- define "mproxy.volumeMounts" -}}
{{- /* Whole folders, since Kubernetes never updates a file that is mounted by subPath. */}}
{{- range $folder, $_ := include "mproxy.folders" . | fromYaml }}
- name: mproxy-{{ $folder }}
  mountPath: /etc/mproxy/{{ $folder }}
  readOnly: true
{{- end }}
{{- if (.Values.capture).enabled }}
- name: mproxy-capture
  mountPath: /var/lib/mproxy/capture
{{- end }}
{{- if include "mproxy.needsToken" . }}
- name: mproxy-token
  mountPath: /var/run/secrets/kubernetes.io/serviceaccount
  readOnly: true
{{- end }}
{{- with .Values.extraVolumeMounts }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{/* What automountServiceAccountToken would mount, but for the proxy alone, and also in a pod that has it turned off. */}}
{{- define "mproxy.tokenVolume" -}}
name: mproxy-token
projected:
  sources:
    - serviceAccountToken: { path: token }
    - configMap: { name: kube-root-ca.crt, items: [{ key: ca.crt, path: ca.crt }] }
{{- end }}

{{- define "mproxy.volumes" -}}
{{- $volumes := list }}
{{- range $folder, $source := include "mproxy.folders" . | fromYaml }}
{{- $volumes = append $volumes (set $source "name" (print "mproxy-" $folder)) }}
{{- end }}
{{- with .Values.capture }}
{{- if and .enabled .claimName }}
{{- $volumes = append $volumes (dict "name" "mproxy-capture" "persistentVolumeClaim" (dict "claimName" .claimName)) }}
{{- else if .enabled }}
{{- $volumes = append $volumes (dict "name" "mproxy-capture" "emptyDir" dict) }}
{{- end }}
{{- end }}
{{- if include "mproxy.needsToken" . }}
{{- $volumes = append $volumes (include "mproxy.tokenVolume" . | fromYaml) }}
{{- end }}
{{- with concat $volumes (.Values.extraVolumes | default list) }}
{{- toYaml . }}
{{- end }}
{{- end }}
