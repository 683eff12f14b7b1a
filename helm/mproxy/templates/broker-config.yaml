{{- if and (eq .Values.mode "sidecar") (include "mproxy.brokerConfig" .) }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mproxy.metadata" (list . "-broker") | nindent 2 }}
data:
  {{ base .Values.broker.configPath | quote }}: |
    {{- include "mproxy.brokerConfig" . | nindent 4 }}
{{- end }}
