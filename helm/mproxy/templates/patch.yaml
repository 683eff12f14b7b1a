{{- if eq .Values.mode "patch" }}
{{- $patch := .Values.patch }}
{{- $apiVersion := hasSuffix "Job" $patch.kind | ternary "batch/v1" "apps/v1" }}
{{- $contents := include "mproxy.podContents" . | trim }}
{{- /* Only `helm install` and `helm upgrade` can look anything up. */}}
{{- if lookup $apiVersion $patch.kind .Release.Namespace $patch.name }}
{{- fail "mode=patch cannot be installed as a release, because uninstalling it would delete the patched workload. Use: helm template … | kubectl apply --server-side --field-manager mproxy -f -" }}
{{- end }}
# This is only a part of the workload. Never pass it to `kubectl delete`, which would delete all of it: set patch.remove.
apiVersion: {{ $apiVersion }}
kind: {{ $patch.kind }}
metadata:
  name: {{ quote $patch.name }}
  namespace: {{ quote .Release.Namespace }}
{{- /* A server-side apply removes the fields that its manager set before and now leaves out. */}}
{{- if not $patch.remove }}
{{- $indent := 2 }}
spec:
  {{- if eq $patch.kind "CronJob" }}
  {{- $indent = 6 }}
  jobTemplate:
    spec:
  {{- end }}
  {{- include "mproxy.patchTemplate" (list . $contents) | nindent $indent }}
{{- end }}
{{- end }}

{{- define "mproxy.patchTemplate" -}}
{{- $values := (first .).Values -}}
template:
  {{- with include "mproxy.fieldsSet" (dict "labels" $values.podLabels "annotations" $values.podAnnotations) }}
  metadata:
    {{- . | nindent 4 }}
  {{- end }}
  spec:
    {{- last . | nindent 4 }}
    {{- with $values.imagePullSecrets }}
    imagePullSecrets:
      {{- toYaml . | nindent 6 }}
    {{- end }}
{{- end }}
