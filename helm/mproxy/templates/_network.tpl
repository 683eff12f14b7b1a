{{/* Not empty if the chart renders the whole pod, and does not only add the proxy to someone else's. */}}
{{- define "mproxy.ownsPod" -}}
{{ if has .Values.mode (list "sidecar" "standalone") }}true{{ end }}
{{- end }}

{{- define "mproxy.host" -}}
{{ .Values.listeners.host | default (empty .Values.nativeSidecar | ternary "0.0.0.0" "127.0.0.1") }}
{{- end }}

{{/* Not empty if only the pod's own containers can reach the listeners. */}}
{{- define "mproxy.isLoopback" -}}
{{ if has (include "mproxy.host" .) (list "127.0.0.1" "::1") }}true{{ end }}
{{- end }}

{{/* Not empty if clients get a Service. */}}
{{- define "mproxy.hasService" -}}
{{ if and (include "mproxy.podSelector" .) (not (include "mproxy.isLoopback" .)) }}true{{ end }}
{{- end }}

{{- define "mproxy.targetUrl" -}}
{{ .Values.target.url | default (printf "mqtt://127.0.0.1:%v" (eq .Values.mode "patch" | ternary 1883 .Values.broker.port)) }}
{{- end }}

{{/* What is added to each default port, so that it is free in a pod that was not made for the proxy. */}}
{{- define "mproxy.portOffset" -}}
{{ eq .Values.mode "patch" | ternary 20000 0 }}
{{- end }}

{{/*
A Service sends a named port to the first container that has that name, and brokers call theirs `mqtt` and `metrics` too.
A parent chart with no `embedded.selector` has a Service of its own, which relies on the plain names.
*/}}
{{- define "mproxy.portPrefix" -}}
{{ if or (eq .Values.mode "patch") (and (eq .Values.mode "embedded") (include "mproxy.podSelector" .)) }}mproxy-{{ end }}
{{- end }}

{{- define "mproxy.usualPorts" -}}
{ mqtt: 1883, mqtts: 8883, ws: 8080, wss: 8081 }
{{- end }}

{{/* The listeners that are on, as a YAML map by scheme. Each has its `port`, its `portName` and its `servicePort`. */}}
{{- define "mproxy.listeners" -}}
{{- $secure := .Values.tls.secretName }}
{{- $plain := or (not $secure) .Values.tls.plaintext }}
{{- $mqtt := .Values.listeners.mqtt }}
{{- $ws := .Values.listeners.websocket }}
{{- range list
  (dict "scheme" "mqtt" "isOn" (and $mqtt.enabled $plain) "port" $mqtt.port)
  (dict "scheme" "mqtts" "isOn" (and $mqtt.enabled $secure) "port" $mqtt.tlsPort)
  (dict "scheme" "ws" "isOn" (and $ws.enabled $plain) "port" $ws.port)
  (dict "scheme" "wss" "isOn" (and $ws.enabled $secure) "port" $ws.tlsPort)
}}
{{- if .isOn }}
{{- $usual := get (include "mproxy.usualPorts" $ | fromYaml) .scheme }}
{{ .scheme }}:
  port: {{ .port | default (add $usual (include "mproxy.portOffset" $)) }}
  portName: {{ include "mproxy.portPrefix" $ }}{{ .scheme }}
  servicePort: {{ get (($.Values.service).ports | default dict) .scheme | default .port | default $usual }}
{{- end }}
{{- end }}
{{- end }}

{{/*
What each proxy of a pod has to itself, as a YAML map with the list `all`. The first has no suffix to its names.
Ports go up in twos, since the default ones of the metrics and the inspector are neighbours.
*/}}
{{- define "mproxy.processes" -}}
{{- $offset := include "mproxy.portOffset" . }}
{{- /* A port's name has at most 15 characters, and `mproxy-metrics-2` would have 16. */}}
{{- $portName := include "mproxy.portPrefix" . | empty | ternary "metrics" "mproxy-stats" -}}
all:
{{- range $index := until (.Values.processes | default 1 | int) }}
  {{- $suffix := eq $index 0 | ternary "" (printf "-%d" (add1 $index)) }}
  - suffix: {{ quote $suffix }}
    metrics: {{ add (($.Values.metrics).port | default (add 9464 $offset)) (mul 2 $index) }}
    metricsPortName: {{ $portName }}{{ $suffix }}
    inspector: {{ add ($.Values.inspector.port | default (add 9465 $offset)) (mul 2 $index) }}
{{- end }}
{{- end }}
