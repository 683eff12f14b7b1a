{{- if and (include "mproxy.podSelector" .) .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "mproxy.metadata" (list . "") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "mproxy.podSelector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        {{- range include "mproxy.listeners" . | fromYaml }}
        - port: {{ .port }}
        {{- end }}
      {{- with .Values.networkPolicy.clientsFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- with .Values.networkPolicy.metricsFrom }}
    - ports:
        {{- range (include "mproxy.processes" $ | fromYaml).all }}
        - port: {{ .metrics }}
        {{- end }}
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
    {{- if or (not (include "mproxy.ownsPod" .)) (and (eq .Values.mode "sidecar") .Values.broker.clustered) }}
    # A clustered broker's nodes reach each other on ports that the chart does not know.
    - from:
        - podSelector:
            matchLabels:
              {{- include "mproxy.podSelector" . | nindent 14 }}
    {{- end }}
    {{- with .Values.networkPolicy.extraIngress }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}
