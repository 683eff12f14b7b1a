{{- define "mproxy.delaySeconds" -}}
{{- $delay := .Values.shutdown.delaySeconds }}
{{- kindIs "invalid" $delay | ternary (include "mproxy.isLoopback" . | empty | ternary 5 0) $delay }}
{{- end }}

{{/* The seconds from SIGTERM to a proxy's exit. */}}
{{- define "mproxy.stopSeconds" -}}
{{ add .Values.shutdown.timeoutSeconds (.Values.shutdown.spreadSeconds | default 0) }}
{{- end }}

{{/* Takes (list $ process). Gives the variables that follow from the chart's own values, as a YAML map. */}}
{{- define "mproxy.settings" -}}
{{- $root := first . }}
{{- $process := last . }}
{{- $listeners := include "mproxy.listeners" $root | fromYaml }}
{{- $host := include "mproxy.host" $root }}
{{- with $root.Values }}
MPROXY_TARGET: {{ include "mproxy.targetUrl" $root | quote }}
MPROXY_MQTT_HOST: {{ quote $host }}
MPROXY_WS_HOST: {{ quote $host }}
{{- range list "mqtt" "mqtts" "ws" "wss" }}
MPROXY_{{ upper . }}_PORT: {{ dig . "port" "off" $listeners | quote }}
{{- end }}
MPROXY_WS_PATH: {{ quote .listeners.websocket.path }}
MPROXY_WSS_PATH: {{ quote .listeners.websocket.path }}
{{- /* The kubelet probes the pod's address, so this port is never on loopback. */}}
MPROXY_METRICS_HOST: {{ contains ":" $host | ternary "::" "0.0.0.0" | quote }}
MPROXY_METRICS_PORT: {{ quote $process.metrics }}
MPROXY_INSPECTOR_HOST: 127.0.0.1
MPROXY_INSPECTOR_PORT: {{ .inspector.enabled | ternary $process.inspector "off" | quote }}
MPROXY_SHUTDOWN_DELAY: {{ include "mproxy.delaySeconds" $root }}s
{{- with .shutdown.spreadSeconds }}
MPROXY_SHUTDOWN_SPREAD: {{ . }}s
{{- end }}
MPROXY_SHUTDOWN_TIMEOUT: {{ include "mproxy.stopSeconds" $root }}s
{{- if gt (int .processes) 1 }}
MPROXY_REUSE_PORT: true
{{- end }}
MPROXY_CLIENT_TLS: {{ not (empty .tls.secretName) }}
MPROXY_PLAINTEXT: {{ .tls.plaintext }}
{{- if .tls.secretName }}
MPROXY_SERVER_CERT: /etc/mproxy/tls/tls.crt
MPROXY_SERVER_KEY: /etc/mproxy/tls/tls.key
{{- end }}
{{- if .tls.clientCaSecretName }}
MPROXY_CA_CERTS: /etc/mproxy/client-ca/ca.crt
{{- end }}
{{- if .target.caSecretName }}
MPROXY_TARGET_CA: /etc/mproxy/target-ca/ca.crt
{{- end }}
{{- if .target.certSecretName }}
MPROXY_TARGET_CERT: /etc/mproxy/target-cert/tls.crt
MPROXY_TARGET_KEY: /etc/mproxy/target-cert/tls.key
{{- end }}
{{- if .target.credentialsSecretName }}
MPROXY_TARGET_USERNAME_FILE: /etc/mproxy/target-credentials/username
MPROXY_TARGET_PASSWORD_FILE: /etc/mproxy/target-credentials/password
{{- end }}
{{- if .auth.passwords.secretName }}
MPROXY_PASSWORD_FILE: /etc/mproxy/passwords/{{ .auth.passwords.key }}
{{- end }}
{{- if .auth.acl.configMapName }}
MPROXY_ACL_FILE: /etc/mproxy/acl/{{ .auth.acl.key }}
{{- end }}
{{- if or (.rules).inline (.rules).configMapName }}
MPROXY_RULES_FILE: /etc/mproxy/rules/{{ .rules.key }}
{{- end }}
{{- if (.capture).enabled }}
MPROXY_CAPTURE_DIR: /var/lib/mproxy/capture
MPROXY_CAPTURE_MAX_SIZE: {{ quote .capture.maxSize }}
{{- end }}
{{- with .handlers.modules }}
MPROXY_HANDLERS: /etc/mproxy/handlers/{{ join ",/etc/mproxy/handlers/" . }}
{{- end }}
{{- end }}
{{- end }}

{{/* The variables that follow from `log`, as a YAML map. */}}
{{- define "mproxy.logSettings" -}}
{{- $log := .Values.log | default dict }}
MPROXY_LOG_LEVEL: {{ $log.level | default "info" }}
{{- range $name, $filter := dict "CLIENTS" $log.clients "TOPICS" $log.topics }}
{{- $items := list }}
{{- range kindIs "slice" $filter | ternary $filter (list $filter) }}
{{- if not (kindIs "invalid" .) }}
{{- /* Through JSON, because a template writes a million as 1e+06. */}}
{{- $items = append $items (kindIs "string" . | ternary . (toJson .)) }}
{{- end }}
{{- end }}
{{- with compact $items }}
MPROXY_LOG_{{ $name }}: {{ join "," . | quote }}
{{- end }}
{{- end }}
{{- end }}

{{/* Not empty if those variables are mounted as a file. A parent chart must ask for it, since it may not include "mproxy.volumes". */}}
{{- define "mproxy.hasLogFile" -}}
{{ if or (ne .Values.mode "embedded") (.Values.embedded).mountLogFile }}true{{ end }}
{{- end }}

{{/*
The Secrets and ConfigMaps that those variables point into, as a YAML map of volume sources by folder.
Of a CA's Secret only ca.crt is mounted, since the CA's key may be in it too.
*/}}
{{- define "mproxy.folders" -}}
{{- $rules := empty (.Values.rules).inline | ternary (.Values.rules).configMapName (print (include "mproxy.fullname" .) "-rules") }}
{{- if include "mproxy.hasLogFile" . }}
log: { configMap: { name: {{ include "mproxy.fullname" . }}-log } }
{{- end }}
{{- with .Values }}
{{- $secrets := dict "tls" .tls.secretName "target-cert" .target.certSecretName "target-credentials" .target.credentialsSecretName "passwords" .auth.passwords.secretName }}
{{- range $folder, $name := $secrets }}
{{- if $name }}
{{ $folder }}: { secret: { secretName: {{ quote $name }} } }
{{- end }}
{{- end }}
{{- range $folder, $name := dict "client-ca" .tls.clientCaSecretName "target-ca" .target.caSecretName }}
{{- if $name }}
{{ $folder }}: { secret: { secretName: {{ quote $name }}, items: [{ key: ca.crt, path: ca.crt }] } }
{{- end }}
{{- end }}
{{- range $folder, $name := dict "acl" .auth.acl.configMapName "handlers" .handlers.configMapName "rules" $rules }}
{{- if $name }}
{{ $folder }}: { configMap: { name: {{ quote $name }} } }
{{- end }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes a map of variables, and gives the items of a container's `env`. */}}
{{- define "mproxy.envItems" -}}
{{- range $name, $value := . }}
{{- if kindIs "map" $value }}
- name: {{ quote $name }}
  valueFrom:
    {{- toYaml $value | nindent 4 }}
{{- else if and (kindIs "bool" $value) (not $value) (regexMatch "^MPROXY_(MAX_\\w+|\\w+_PORT)$" $name) }}
{{- /* Helm reads values as YAML 1.1, in which a bare `off` is false. */}}
- name: {{ quote $name }}
  value: "off"
{{- else if not (kindIs "invalid" $value) }}
- name: {{ quote $name }}
  {{- /* Through JSON, because a template writes a million as 1e+06. */}}
  value: {{ kindIs "string" $value | ternary $value (toJson $value) | quote }}
{{- end }}
{{- end }}
{{- end }}

{{/* Not empty if pods log in with their service account tokens, so that the proxy needs a token to fetch the cluster's keys. */}}
{{- define "mproxy.needsToken" -}}
{{ if regexMatch "(^|,) *kubernetes *(,|$)" (get (.Values.env | default dict) "MPROXY_OIDC_ISSUER" | toString) }}true{{ end }}
{{- end }}
