{{- if eq .Values.mode "sidecar" }}
# A StatefulSet, because a Deployment's rolling update would run two separate brokers behind one Service.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "mproxy.metadata" (list . "") | nindent 2 }}
spec:
  replicas: {{ .Values.replicaCount }}
  serviceName: {{ include "mproxy.fullname" . }}-headless
  # The nodes of a cluster may need each other to become ready.
  podManagementPolicy: Parallel
  {{- with .Values.strategy }}
  updateStrategy:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  selector:
    matchLabels:
      {{- include "mproxy.selectorLabels" . | nindent 6 }}
  template:
    {{- include "mproxy.pod" . | nindent 4 }}
  {{- if .Values.broker.persistence.enabled }}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata:
        name: broker-data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.broker.persistence.storageClassName }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ quote .Values.broker.persistence.size }}
  {{- end }}
{{- end }}
