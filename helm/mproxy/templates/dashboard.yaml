{{- if (.Values.dashboard).enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mproxy.metadata" (list . "-dashboard" .Values.dashboard) | nindent 2 }}
data:
  mproxy.json: |
    {{- .Files.Get "files/dashboard.json" | trim | nindent 4 }}
{{- end }}
