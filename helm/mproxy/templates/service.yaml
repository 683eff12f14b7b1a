{{- if ne .Values.mode "embedded" }}
{{- $service := .Values.service }}
apiVersion: v1
kind: Service
metadata:
  {{- include "mproxy.metadata" (list . "") | nindent 2 }}
  {{- with $service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- include "mproxy.fieldsSet" (omit $service "annotations" "ports" "nodePorts") | nindent 2 }}
  selector:
    {{- include "mproxy.selectorLabels" . | nindent 4 }}
  ports:
    {{- range $name, $port := include "mproxy.listenerPorts" . | fromYaml }}
    - name: {{ $name }}
      port: {{ get $service.ports $name | default $port }}
      targetPort: {{ $name }}
      {{- with get $service.nodePorts $name }}
      nodePort: {{ . }}
      {{- end }}
    {{- end }}
{{- end }}
