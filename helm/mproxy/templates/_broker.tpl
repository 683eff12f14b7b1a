{{- define "mproxy.brokerConfig" -}}
{{ tpl (printf "%s\n%s" .Values.broker.config .Values.broker.extraConfig) . | trim }}
{{- end }}

{{/* It has no probes: the kubelet cannot reach its loopback port, and the proxy's /readyz speaks for it. */}}
{{- define "mproxy.brokerContainer" -}}
{{- $broker := .Values.broker }}
{{- $outliveProxy := add1 (include "mproxy.stopSeconds" .) -}}
- name: broker
  image: {{ include "mproxy.image" (list $broker.image $broker.image.tag) }}
  imagePullPolicy: {{ $broker.image.pullPolicy }}
  {{- with include "mproxy.envItems" $broker.env }}
  env:
    {{- trim . | nindent 4 }}
  {{- end }}
  lifecycle:
    # Both containers are told to stop at once, and the broker must still be there for what the proxy drains.
    preStop:
      {{- if semverCompare ">=1.30.0-0" .Capabilities.KubeVersion.Version }}
      sleep:
        seconds: {{ $outliveProxy }}
      {{- else }}
      exec:
        command: [sleep, {{ quote $outliveProxy }}]
      {{- end }}
  volumeMounts:
    - name: broker-data
      mountPath: {{ quote $broker.dataPath }}
    {{- if include "mproxy.brokerConfig" . }}
    - name: broker-config
      mountPath: {{ dir $broker.configPath | quote }}
      readOnly: true
    {{- end }}
    {{- with $broker.extraVolumeMounts }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  terminationMessagePolicy: FallbackToLogsOnError
  {{- include "mproxy.fieldsSet" (pick $broker "command" "args" "resources" "securityContext") | nindent 2 }}
{{- end }}

{{- define "mproxy.brokerVolumes" -}}
{{- if include "mproxy.brokerConfig" . }}
- name: broker-config
  configMap:
    name: {{ include "mproxy.fullname" . }}-broker
{{- end }}
{{- if not .Values.broker.persistence.enabled }}
- name: broker-data
  emptyDir: {}
{{- end }}
{{- end }}
