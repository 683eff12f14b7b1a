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

{{- define "mproxy.labels" -}}
{{ include "mproxy.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* Takes (list $ suffix). Ends with the labels, so that more can follow. */}}
{{- define "mproxy.metadata" -}}
{{- $root := first . -}}
name: {{ include "mproxy.fullname" $root }}{{ last . }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "mproxy.labels" $root | nindent 2 }}
{{- end }}
