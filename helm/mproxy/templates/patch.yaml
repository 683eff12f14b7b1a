{{- if eq .Values.mode "patch" }}
{{- $patch := .Values.patch }}
{{- $apiVersion := hasSuffix "Job" $patch.kind | ternary "batch/v1" "apps/v1" }}
{{- $contents := include "mproxy.podContents" . | trim }}
{{- /* Only `helm install` and `helm upgrade` can look anything up. */}}
{{- if lookup $apiVersion $patch.kind .Release.Namespace $patch.name }}
{{- fail "mode=patch cannot be installed as a release, because uninstalling it would delete the patched workload. Use: helm template … | kubectl apply --server-side --field-manager mproxy --force-conflicts -f -" }}
{{- end }}
# This is only a part of the workload. Never pass it to `kubectl delete`, which would delete all of it: set patch.remove.
apiVersion: {{ $apiVersion }}
kind: {{ $patch.kind }}
metadata:
  name: {{ quote $patch.name }}
  namespace: {{ quote .Release.Namespace }}
  annotations:
    # If a client-side `kubectl apply` owns this annotation, kubectl hands all of that apply's fields to our field manager,
    # and then deletes them because the patch lacks them. Taking the annotation over prevents that.
    kubectl.kubernetes.io/last-applied-configuration: ""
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
