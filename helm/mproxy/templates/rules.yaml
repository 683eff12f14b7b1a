{{- with .Values.rules.inline }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mproxy.metadata" (list $ "-rules") | nindent 2 }}
data:
  {{ quote $.Values.rules.key }}: |
    {{- toYaml (dict "rules" .) | nindent 4 }}
{{- end }}
