{{- /*
Some values are null in values.yaml because their default depends on the mode. A parent chart may read them, such as
.Values.mproxy.listeners.mqtt.port for its own Service, so this fills them in. It renders nothing.

Helm renders the most deeply nested templates first, so this folder puts it ahead of the parent's templates.
*/}}
{{- if ne .Values.mode "patch" }}
{{- $process := first (include "mproxy.processes" . | fromYaml).all }}
{{- $_ := set .Values.listeners "host" (include "mproxy.host" .) }}
{{- $_ := set .Values.shutdown "delaySeconds" (include "mproxy.delaySeconds" . | int) }}
{{- $_ := merge .Values (dict "metrics" (dict "port" $process.metrics) "inspector" (dict "port" $process.inspector)) }}
{{- $usual := include "mproxy.usualPorts" . | fromYaml }}
{{- $_ := merge .Values.listeners.mqtt (dict "port" $usual.mqtt "tlsPort" $usual.mqtts) }}
{{- $_ := merge .Values.listeners.websocket (dict "port" $usual.ws "tlsPort" $usual.wss) }}
{{- end }}
