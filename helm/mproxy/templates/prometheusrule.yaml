{{- if (.Values.prometheusRule).enabled }}
{{- $values := .Values.prometheusRule }}
{{- $rules := (first (.Files.Get "files/alerts.yaml" | fromYaml).groups).rules }}
{{- $names := list }}
{{- range $rules }}
{{- $names = append $names .alert }}
{{- end }}
{{- range $values.disabled }}
{{- if not (has . $names) }}
{{- fail (printf "prometheusRule.disabled: there is no alert %s; the alerts are %s" . (join ", " $names)) }}
{{- end }}
{{- end }}
{{- /* Every alert keeps the namespace label, so a release does not alert for those in other namespaces. */}}
{{- $scope := printf "and on (namespace) label_replace(vector(1), \"namespace\", %q, \"\", \"\")" .Release.Namespace }}
{{- $enabled := list }}
{{- range $rules }}
{{- if not (has .alert ($values.disabled | default list)) }}
{{- $_ := set . "expr" (printf "(\n%s)\n%s\n" .expr $scope) }}
{{- $anchor := splitList "#" .annotations.runbook_url | last }}
{{- $_ := set .annotations "runbook_url" (printf "%s#%s" ($values.runbookUrl | default "docs/production.md") $anchor) }}
{{- $enabled = append $enabled . }}
{{- end }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "mproxy.metadata" (list . "" $values) | nindent 2 }}
spec:
  groups:
    - name: mproxy
      rules:
        {{- toYaml $enabled | nindent 8 }}
{{- end }}
