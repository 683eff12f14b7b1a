{{- if (.Values.dashboard).enabled }}
{{- /* With `--reuse-values` from a chart that had no dashboard, the defaults of values.yaml are missing. */}}
{{- $labels := .Values.dashboard.labels | default (dict "grafana_dashboard" "1") }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mproxy.metadata" (list . "-dashboard" (merge (dict "labels" $labels) .Values.dashboard)) | nindent 2 }}
data:
  mproxy.json: |
    {{- .Files.Get "files/dashboard.json" | trim | nindent 4 }}
{{- end }}
