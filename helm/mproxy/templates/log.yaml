{{- /* Every mode renders this template, so the values are checked even if a parent chart includes no container. */}}
{{- include "mproxy.validate" . }}
{{- if include "mproxy.hasLogFile" . }}
{{- $settings := include "mproxy.logSettings" . | fromYaml }}
# The proxy watches this file. The pods have no checksum of it, so a change does not restart them.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mproxy.metadata" (list . "-log") | nindent 2 }}
data:
  log.env: |
    MPROXY_LOG_LEVEL={{ $settings.MPROXY_LOG_LEVEL }}
    {{- range $name, $filter := omit $settings "MPROXY_LOG_LEVEL" }}
    {{ $name }}='{{ replace "'" `'\''` $filter }}'
    {{- end }}
{{- end }}
