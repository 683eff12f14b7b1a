{{- if and (include "mproxy.podSelector" .) .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "mproxy.metadata" (list . "" .Values.serviceMonitor) | nindent 2 }}
spec:
  {{- if .Values.serviceMonitor.namespace }}
  namespaceSelector:
    matchNames: [{{ quote .Release.Namespace }}]
  {{- end }}
  selector:
    matchLabels:
      {{- include "mproxy.selectorLabels" . | nindent 6 }}
      app.kubernetes.io/component: metrics
  jobLabel: app.kubernetes.io/name
  endpoints:
    {{- range (include "mproxy.processes" . | fromYaml).all }}
    - port: metrics{{ .suffix }}
      path: /metrics
      interval: {{ $.Values.serviceMonitor.interval }}
      {{- with include "mproxy.fieldsSet" (pick $.Values.serviceMonitor "relabelings" "metricRelabelings") }}
      {{- . | nindent 6 }}
      {{- end }}
    {{- end }}
{{- end }}
