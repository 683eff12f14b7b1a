{{- if include "mproxy.podSelector" . }}
# For scrapers and a clustered broker's peers, which need every pod, ready or not. It keeps metrics off a load balancer.
apiVersion: v1
kind: Service
metadata:
  {{- include "mproxy.metadata" (list . "-headless" (dict "labels" (dict "app.kubernetes.io/component" "metrics"))) | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "mproxy.podSelector" . | nindent 4 }}
  ports:
    {{- range (include "mproxy.processes" . | fromYaml).all }}
    - name: metrics{{ .suffix }}
      port: {{ .metrics }}
      targetPort: {{ .metricsPortName }}
    {{- end }}
{{- end }}
