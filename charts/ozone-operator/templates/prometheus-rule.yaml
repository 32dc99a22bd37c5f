{{- if (.Values.prometheusRule).enabled }}
{{- $options := .Values.prometheusRule }}
{{- $group := .Files.Get "monitoring/alerts.yaml" | fromYaml | dig "groups" list | first }}
{{- $rules := list }}
{{- $unknown := $options.disabledAlerts }}
{{- range $group.rules }}
  {{- $unknown = without $unknown .alert }}
  {{- $_ := set .annotations "runbook_url" (replace "docs/runbooks.md" $options.runbookUrl .annotations.runbook_url) }}
  {{- if not (has .alert $options.disabledAlerts) }}
    {{- $rules = append $rules . }}
  {{- end }}
{{- end }}
{{- with $unknown }}
  {{- fail (printf "prometheusRule.disabledAlerts names no alert of this chart: %s" (join ", " .)) }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "ozone.name" . }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "ozone.labelsWith" (list . $options.labels) | nindent 4 }}
spec:
  groups:
    - name: {{ $group.name }}
      rules: {{- toYaml $rules | nindent 8 }}
{{- end }}
