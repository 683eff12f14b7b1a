{{/*
Refuses values that the API server would reject, so that an install or an apply does not stop halfway.
Kubernetes objects that are passed through whole, such as `affinity`, are left for the API server to check.
*/}}
{{- define "mproxy.validateForApiServer" -}}
{{- $name := include "mproxy.fullname" . }}
{{- if and (include "mproxy.podSelector" .) (not (regexMatch "^[a-z]" $name)) }}
{{- fail (printf "The Service would be named %s, but its name must start with a letter. Set fullnameOverride." $name) }}
{{- end }}
{{- if include "mproxy.hasService" . }}
{{- include "mproxy.validateService" . }}
{{- end }}
{{- if include "mproxy.ownsPod" . }}
{{- include "mproxy.validateStrategy" .Values }}
{{- end }}
{{- include "mproxy.validatePod" . }}
{{- end }}

{{- define "mproxy.validateService" -}}
{{- $service := .Values.service }}
{{- $type := $service.type | default "ClusterIP" }}
{{- range $field := list "externalTrafficPolicy" "nodePorts" }}
{{- if and (get $service $field) (eq $type "ClusterIP") }}
{{- fail (printf "service.%s needs service.type=NodePort or LoadBalancer, but the type is ClusterIP." $field) }}
{{- end }}
{{- end }}
{{- range $field := list "loadBalancerSourceRanges" "loadBalancerClass" }}
{{- if and (get $service $field) (ne $type "LoadBalancer") }}
{{- fail (printf "service.%s needs service.type=LoadBalancer, but the type is %s." $field $type) }}
{{- end }}
{{- end }}
{{- $ports := list }}
{{- $nodePorts := list }}
{{- range $scheme, $listener := include "mproxy.listeners" . | fromYaml }}
{{- $ports = append $ports $listener.servicePort }}
{{- $nodePorts = append $nodePorts (get ($service.nodePorts | default dict) $scheme) }}
{{- end }}
{{- include "mproxy.validateUnique" (list "service.ports gives two listeners the port" $ports) }}
{{- include "mproxy.validateUnique" (list "service.nodePorts gives two listeners the port" (compact $nodePorts)) }}
{{- end }}

{{- define "mproxy.validateStrategy" -}}
{{- $strategy := .strategy | default dict }}
{{- $type := $strategy.type | default "RollingUpdate" }}
{{- $rolling := $strategy.rollingUpdate | default dict }}
{{- $isStatefulSet := eq .mode "sidecar" }}
{{- $kind := $isStatefulSet | ternary "StatefulSet" "Deployment" }}
{{- if eq $type ($isStatefulSet | ternary "Recreate" "OnDelete") }}
{{- fail (printf "strategy.type=%s does not exist for the %s of mode=%s." $type $kind .mode) }}
{{- end }}
{{- if and $rolling (ne $type "RollingUpdate") }}
{{- fail "strategy.rollingUpdate needs strategy.type=RollingUpdate." }}
{{- end }}
{{- $foreign := $isStatefulSet | ternary "maxSurge" "partition" }}
{{- if hasKey $rolling $foreign }}
{{- fail (printf "strategy.rollingUpdate.%s does not exist for the %s of mode=%s." $foreign $kind .mode) }}
{{- end }}
{{- $surge := dig "maxSurge" ($isStatefulSet | ternary 0 1) $rolling }}
{{- $unavailable := dig "maxUnavailable" ($isStatefulSet | ternary 1 0) $rolling }}
{{- if regexMatch "^[0%]+$" (print $surge "%" $unavailable) }}
{{- fail "strategy.rollingUpdate allows neither an extra pod nor an unavailable one, so no pod could be replaced." }}
{{- end }}
{{- end }}

{{- define "mproxy.validatePod" -}}
{{- $hasBroker := eq .Values.mode "sidecar" }}
{{- range $probe := list "startup" "liveness" }}
{{- if gt (dig $probe "successThreshold" 1 ($.Values.probes | default dict) | int) 1 }}
{{- fail (printf "probes.%s.successThreshold must be 1. Kubernetes allows more only for readiness." $probe) }}
{{- end }}
{{- end }}
{{- include "mproxy.validateResources" (list "resources" .Values.resources) }}

{{- $containers := $hasBroker | ternary (list "broker") list }}
{{- range (include "mproxy.processes" . | fromYaml).all }}
{{- $containers = append $containers (print "mproxy" .suffix) }}
{{- end }}
{{- $extraContainers := concat (.Values.initContainers | default list) (.Values.extraContainers | default list) }}
{{- $mounts := include "mproxy.volumeMounts" . | fromYamlArray }}
{{- $paths := list }}
{{- range $mounts }}
{{- $paths = append $paths .mountPath }}
{{- end }}
{{- range $extraContainers }}
{{- $containers = append $containers .name }}
{{- $mounts = concat $mounts (.volumeMounts | default list) }}
{{- end }}
{{- $volumes := list }}
{{- range include "mproxy.volumes" . | fromYamlArray }}
{{- $volumes = append $volumes .name }}
{{- end }}
{{- if $hasBroker }}
{{- include "mproxy.validateResources" (list "broker.resources" .Values.broker.resources) }}
{{- $volumes = concat $volumes (include "mproxy.brokerConfig" . | empty | ternary (list "broker-data") (list "broker-data" "broker-config")) }}
{{- $brokerMounts := (include "mproxy.brokerContainer" . | fromYamlArray | first).volumeMounts }}
{{- $brokerPaths := list }}
{{- range $brokerMounts }}
{{- $brokerPaths = append $brokerPaths .mountPath }}
{{- end }}
{{- include "mproxy.validateUnique" (list "broker.dataPath, broker.configPath and broker.extraVolumeMounts give the broker two mounts at" $brokerPaths) }}
{{- $mounts = concat $mounts $brokerMounts }}
{{- end }}
{{- include "mproxy.validateUnique" (list "extraContainers or initContainers adds a second container named" $containers) }}
{{- include "mproxy.validateUnique" (list "extraVolumes adds a second volume named" $volumes) }}
{{- include "mproxy.validateUnique" (list "extraVolumeMounts adds a second mount at" $paths) }}
{{- /* Someone else's pod has volumes that the chart does not know. */}}
{{- range $mounts }}
{{- if and (include "mproxy.ownsPod" $) (not (has .name $volumes)) }}
{{- fail (printf "The volume %v is mounted, but extraVolumes has none of that name." .name) }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes (list path resources). */}}
{{- define "mproxy.validateResources" -}}
{{- $path := first . }}
{{- $resources := last . | default dict }}
{{- range $name, $limit := $resources.limits }}
{{- $request := get ($resources.requests | default dict) $name }}
{{- $most := include "mproxy.quantity" (list (print $path ".limits." $name) $limit) | float64 }}
{{- if and $limit (gt (include "mproxy.quantity" (list (print $path ".requests." $name) $request) | float64) $most) }}
{{- fail (printf "%s.requests.%s is %v, which is above its limit of %v." $path $name $request $limit) }}
{{- end }}
{{- end }}
{{- range $name, $request := $resources.requests }}
{{- $_ := include "mproxy.quantity" (list (print $path ".requests." $name) $request) }}
{{- end }}
{{- end }}

{{/* Takes (list path quantity), and gives a quantity such as 128Mi as a plain number. */}}
{{- define "mproxy.quantity" -}}
{{- $text := last . | default 0 | toString | trim }}
{{- $number := regexFind `^\+?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?` $text }}
{{- $decimal := dict "n" 1e-9 "u" 1e-6 "m" 1e-3 "" 1 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "P" 1e15 "E" 1e18 }}
{{- $binary := dict "Ki" 0x1p10 "Mi" 0x1p20 "Gi" 0x1p30 "Ti" 0x1p40 "Pi" 0x1p50 "Ei" 0x1p60 }}
{{- $unit := get (merge $decimal $binary) (trimPrefix $number $text) }}
{{- if not (and $number $unit) }}
{{- fail (printf "%s is %s, but must be a Kubernetes quantity, such as 500m or 256Mi." (first .) $text) }}
{{- end }}
{{- mulf $number $unit }}
{{- end }}

{{/* Takes (list message items). The message is followed by the item that is repeated. */}}
{{- define "mproxy.validateUnique" -}}
{{- $seen := dict }}
{{- range $item := last . }}
{{- if hasKey $seen (toString $item) }}
{{- fail (printf "%s %v." (first $) $item) }}
{{- end }}
{{- $_ := set $seen (toString $item) true }}
{{- end }}
{{- end }}
