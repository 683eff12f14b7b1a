{{- if eq .Values.mode "standalone" }}
{{- /*
If an upgrade leaves out `replicas` where the last revision had it, Kubernetes scales the Deployment to one pod. So a
Deployment that gets an autoscaler after its install keeps the field from then on, with the number that it has at the time.
*/}}
{{- $name := include "mproxy.fullname" . }}
{{- $live := and .Values.autoscaling.enabled (lookup "apps/v1" "Deployment" .Release.Namespace $name) }}
{{- $keepsReplicas := and $live (or
  (dig "metadata" "annotations" "mproxy/keeps-replicas" "" $live)
  (not (lookup "autoscaling/v2" "HorizontalPodAutoscaler" .Release.Namespace $name))
) }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "mproxy.metadata" (list . "") | nindent 2 }}
  {{- if $keepsReplicas }}
  annotations:
    mproxy/keeps-replicas: "true"
  {{- end }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicaCount }}
  {{- else if $keepsReplicas }}
  replicas: {{ $live.spec.replicas }}
  {{- end }}
  {{- $strategy := .Values.strategy | default dict }}
  strategy:
    type: {{ $strategy.type | default "RollingUpdate" }}
    {{- if ne (toString $strategy.type) "Recreate" }}
    # By default one pod at a time, so that only its share of the clients reconnects at once.
    rollingUpdate:
      maxSurge: {{ dig "rollingUpdate" "maxSurge" 1 $strategy }}
      maxUnavailable: {{ dig "rollingUpdate" "maxUnavailable" 0 $strategy }}
    {{- end }}
  minReadySeconds: {{ include "mproxy.stopSeconds" . }}
  # The default of 600 includes that wait, and the API server rejects a deadline that is not longer than it.
  progressDeadlineSeconds: {{ add (include "mproxy.stopSeconds" .) 600 }}
  selector:
    matchLabels:
      {{- include "mproxy.selectorLabels" . | nindent 6 }}
  template:
    {{- include "mproxy.pod" . | nindent 4 }}
{{- end }}
