{{- if include "mproxy.hasService" . }}
{{- $service := .Values.service }}
apiVersion: v1
kind: Service
metadata:
  {{- include "mproxy.metadata" (list . "" $service) | nindent 2 }}
spec:
  {{- include "mproxy.fieldsSet" (omit $service "annotations" "ports" "nodePorts") | nindent 2 }}
  selector:
    {{- include "mproxy.podSelector" . | nindent 4 }}
  ports:
    {{- range $name, $listener := include "mproxy.listeners" . | fromYaml }}
    - name: {{ $name }}
      port: {{ $listener.servicePort }}
      targetPort: {{ $listener.portName }}
      {{- with get ($service.nodePorts | default dict) $name }}
      nodePort: {{ . }}
      {{- end }}
    {{- end }}
{{- end }}
