{{- define "mproxy.name" -}}
{{ .Values.nameOverride | default .Chart.Name | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* At most 52 characters, which leaves room for the hash that a StatefulSet adds in its pods' labels. */}}
{{- define "mproxy.fullname" -}}
{{- $name := include "mproxy.name" . }}
{{- $qualified := contains $name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name $name) }}
{{- .Values.fullnameOverride | default $qualified | replace "." "-" | trunc 52 | trimSuffix "-" }}
{{- end }}

{{- define "mproxy.selectorLabels" -}}
app.kubernetes.io/name: {{ include "mproxy.name" . | quote }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "mproxy.ownLabels" -}}
{{ include "mproxy.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{- define "mproxy.labels" -}}
{{ merge (include "mproxy.ownLabels" . | fromYaml) (.Values.commonLabels | default dict) | toYaml }}
{{- end }}

{{/* The labels that select the pods with the proxy in them. Empty if the pods are someone else's and were not named. */}}
{{- define "mproxy.podSelector" -}}
{{- if include "mproxy.ownsPod" . }}
{{- include "mproxy.selectorLabels" . }}
{{- else }}
{{- with (get .Values .Values.mode | default dict).selector }}
{{- toYaml . }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes (list $ suffix) or (list $ suffix options). The options may have `namespace`, `labels` and `annotations`. */}}
{{- define "mproxy.metadata" -}}
{{- $root := first . }}
{{- $options := gt (len .) 2 | ternary (last .) dict }}
{{- $fullname := include "mproxy.fullname" $root -}}
name: {{ $fullname }}{{ index . 1 }}
namespace: {{ $options.namespace | default $root.Release.Namespace | quote }}
labels:
  {{- merge (dict) ($options.labels | default dict) (include "mproxy.labels" $root | fromYaml) | toYaml | nindent 2 }}
{{- with $options.annotations }}
annotations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- if and (eq $root.Values.mode "patch") $root.Values.patch.remove }}
# An apply cannot delete an object, but Kubernetes deletes one whose owner does not exist.
ownerReferences:
  - apiVersion: v1
    kind: ConfigMap
    name: {{ $fullname }}-removed
    uid: 00000000-0000-0000-0000-000000000000
{{- end }}
{{- end }}
