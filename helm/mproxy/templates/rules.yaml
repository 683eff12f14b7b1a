{{- with (.Values.rules).inline }}
{{- $rules := list }}
{{- range . }}
{{- /* Helm reads values as YAML 1.1, in which a bare `on` is true. */}}
{{- $rules = append $rules (hasKey . "true" | ternary (set (omit . "true") "on" (get . "true")) .) }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mproxy.metadata" (list $ "-rules") | nindent 2 }}
data:
  {{ quote $.Values.rules.key }}: |
    {{- toYaml (dict "rules" $rules) | nindent 4 }}
{{- end }}
