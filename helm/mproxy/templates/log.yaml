{{- /* Every mode renders this file, so the values are checked even if a parent chart includes no container. */}}
{{- include "mproxy.validate" . }}
{{- $log := .Values.log | default dict }}
# The proxy watches this file. The pods have no checksum of it, so a change does not restart them.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mproxy.metadata" (list . "-log") | nindent 2 }}
data:
  log.env: |
    MPROXY_LOG_LEVEL={{ $log.level | default "info" }}
    {{- range $name, $filter := dict "CLIENTS" $log.clients "TOPICS" $log.topics }}
    {{- $items := list }}
    {{- range kindIs "slice" $filter | ternary $filter (list $filter) }}
    {{- if not (kindIs "invalid" .) }}
    {{- /* Through JSON, because a template writes a million as 1e+06. */}}
    {{- $items = append $items (kindIs "string" . | ternary . (toJson .)) }}
    {{- end }}
    {{- end }}
    {{- with compact $items }}
    MPROXY_LOG_{{ $name }}='{{ join "," . | replace "'" `'\''` }}'
    {{- end }}
    {{- end }}
