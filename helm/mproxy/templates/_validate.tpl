{{/* Refuses values that the schema allows one by one, but that would not work together. */}}
{{- define "mproxy.validate" -}}
{{- $listeners := include "mproxy.listeners" . | fromYaml }}
{{- $processes := (include "mproxy.processes" . | fromYaml).all }}
{{- $settings := include "mproxy.settings" (list . (first $processes)) | fromYaml }}
{{- include "mproxy.validateMode" . }}
{{- with .Values }}

{{- if and (eq .mode "sidecar") (gt (int .replicaCount) 1) (not .broker.clustered) }}
{{- fail "replicaCount is above 1, but the broker is not clustered: each replica would be a broker of its own, and clients on different ones would not get each other's messages. Set broker.clustered=true if yours clusters, or use mode=standalone to scale only the proxy." }}
{{- end }}
{{- if and .autoscaling.enabled (ne .mode "standalone") }}
{{- fail "autoscaling needs mode=standalone, since it would scale the broker too." }}
{{- end }}
{{- if gt (int .autoscaling.minReplicas) (int .autoscaling.maxReplicas) }}
{{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas." }}
{{- end }}
{{- if and (eq .mode "standalone") (not .target.url) }}
{{- fail "mode=standalone needs target.url, such as mqtt://my-broker:1883." }}
{{- end }}
{{- if not $listeners }}
{{- fail "Every listener is off. Enable listeners.mqtt or listeners.websocket." }}
{{- end }}
{{- if and .tls.clientCaSecretName (not .tls.secretName) }}
{{- fail "tls.clientCaSecretName needs tls.secretName: without TLS, no client would be asked for a certificate." }}
{{- end }}
{{- if ne (empty .handlers.configMapName) (empty .handlers.modules) }}
{{- fail "handlers.configMapName and handlers.modules need each other: only the modules that are listed are loaded." }}
{{- end }}
{{- if and (.rules).inline (.rules).configMapName }}
{{- fail "rules.inline and rules.configMapName are both set; expected one." }}
{{- end }}
{{- if ge (include "mproxy.delaySeconds" $ | int) (int .shutdown.timeoutSeconds) }}
{{- fail "shutdown.delaySeconds must be below shutdown.timeoutSeconds, which includes it." }}
{{- end }}
{{- if and (rest $processes) (get .env "MPROXY_MQTT_SOCKET") }}
{{- fail "env.MPROXY_MQTT_SOCKET needs processes=1: only one process can listen on a Unix socket." }}
{{- end }}

{{- /* Running proxies would ignore a bad filter, and the next pod to start, perhaps days later, would fail on it. */}}
{{- range get (include "mproxy.logSettings" $ | fromYaml) "MPROXY_LOG_TOPICS" | splitList "," }}
{{- if not (regexMatch `^((\+|[^+#/]*)/)*(\+|#|[^+#/]*)$` (trim .)) }}
{{- fail (printf "log.topics has %q, which is not a topic filter: + and # must each be a whole level, and # must be the last." .) }}
{{- end }}
{{- end }}

{{- range $name, $_ := .env }}
{{- if hasKey $settings $name }}
{{- fail (printf "env.%s is set by the chart, from its own values. Change it there, so that ports, probes and mounts stay in step." $name) }}
{{- end }}
{{- end }}

{{- $ports := dict }}
{{- range $name, $listener := $listeners }}
{{- $_ := set $ports $name $listener.port }}
{{- end }}
{{- range $processes }}
{{- $_ := set $ports (print "metrics" .suffix) .metrics }}
{{- if $.Values.inspector.enabled }}
{{- $_ := set $ports (print "inspector" .suffix) .inspector }}
{{- end }}
{{- end }}
{{- with regexFind `^\w+://(127\.0\.0\.1|localhost|\[::1\]):\d+` (include "mproxy.targetUrl" $) }}
{{- $_ := set $ports "broker" (splitList ":" . | last) }}
{{- end }}
{{- $owners := dict }}
{{- range $name, $port := $ports }}
{{- if gt (int $port) 65535 }}
{{- fail (printf "The %s port would be %v, which is above 65535." $name $port) }}
{{- end }}
{{- with get $owners (toString $port) }}
{{- fail (printf "The %s and %s ports are both %v, but a pod's containers share one network." . $name $port) }}
{{- end }}
{{- $_ := set $owners (toString $port) $name }}
{{- end }}

{{- end }}
{{- include "mproxy.validateForApiServer" . }}
{{- end }}

{{/* Refuses what the mode cannot do. */}}
{{- define "mproxy.validateMode" -}}
{{- $ownsPod := include "mproxy.ownsPod" . }}
{{- $selector := include "mproxy.podSelector" . }}
{{- $isLoopback := include "mproxy.isLoopback" . }}
{{- with .Values }}

{{- if eq .mode "patch" }}
{{- if not (.patch).name }}
{{- fail "mode=patch needs patch.name, the name of the workload to add the proxy to." }}
{{- end }}
{{- if not (or $selector $isLoopback) }}
{{- fail "mode=patch needs patch.selector, the labels of the workload's pods, so that the proxy's Service can find them." }}
{{- end }}
{{- if and (hasSuffix "Job" .patch.kind) (not .nativeSidecar) }}
{{- fail (printf "patch.kind=%s needs nativeSidecar=true: an ordinary container would keep the Job from completing." .patch.kind) }}
{{- end }}
{{- with (include "mproxy.unusedValues" $ | fromYaml).all }}
{{- fail (join "\n" .) }}
{{- end }}
{{- else if or (.patch).name (.patch).remove }}
{{- fail (printf "patch.name and patch.remove need mode=patch, but the mode is %s." .mode) }}
{{- end }}

{{- if .nativeSidecar }}
{{- if $ownsPod }}
{{- fail (printf "nativeSidecar needs mode=patch or mode=embedded: it is for an application's pod, and mode=%s has none." .mode) }}
{{- end }}
{{- if not .target.url }}
{{- fail "nativeSidecar needs target.url, the broker that the application's messages go to." }}
{{- end }}
{{- if semverCompare "<1.29.0-0" $.Capabilities.KubeVersion.Version }}
{{- fail (printf "nativeSidecar needs Kubernetes 1.29 or later, and this is %s. With helm template, pass --kube-version." $.Capabilities.KubeVersion.Version) }}
{{- end }}
{{- end }}

{{- range $name := list "serviceMonitor" "networkPolicy" }}
{{- if and (get $.Values $name | default dict).enabled (not $selector) }}
{{- fail (printf "%s.enabled needs %s.selector, the labels of the pods that hold the proxy." $name $.Values.mode) }}
{{- end }}
{{- end }}
{{- if and .networkPolicy.enabled $isLoopback (not $ownsPod) }}
{{- fail "networkPolicy.enabled would close the application's own ports. The proxy listens on loopback, so no other pod can reach it anyway." }}
{{- end }}

{{- end }}
{{- end }}
