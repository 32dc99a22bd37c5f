{{- define "ozone.name" -}}
{{ ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) (contains .Chart.Name .Release.Name) | trunc 63 | trimSuffix "-" }}
{{- end }}

{{- define "ozone.image" -}}
{{ .Values.image | default (printf "ozone-rs:%s" .Chart.AppVersion) }}
{{- end }}

{{- define "ozone.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "ozone.labels" -}}
{{ include "ozone.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* Takes the root and the user's labels, which win. */}}
{{- define "ozone.labelsWith" -}}
{{ merge dict (last . | default dict) (include "ozone.labels" (first .) | fromYaml) | toYaml }}
{{- end }}

{{/* Not by the cluster's label, which the pod that checks an image has too. */}}
{{- define "ozone.storePods" -}}
matchExpressions: [{key: ozone-rs.dev/role, operator: Exists}]
{{- end }}

{{- define "ozone.operatorPeer" -}}
namespaceSelector:
  matchLabels: {kubernetes.io/metadata.name: {{ quote .Release.Namespace }}}
podSelector:
  matchLabels: {{- include "ozone.selector" . | nindent 4 }}
{{- end }}

{{/* A role and its binding to the operator: for a namespace, or for all if that is empty. */}}
{{- define "ozone.grant" -}}
{{- $kind := ternary "ClusterRole" "Role" (empty .namespace) }}
{{- range $object := list $kind (printf "%sBinding" $kind) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $object }}
metadata:
  name: {{ $.name }}
  {{- with $.namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "ozone.labels" $.root | nindent 4 }}
{{- if eq $object $kind }}
rules: {{- include $.rules $.root | nindent 2 }}
{{- else }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $.name }}}
subjects:
  - {kind: ServiceAccount, name: {{ include "ozone.name" $.root }}, namespace: {{ quote $.root.Release.Namespace }}}
{{- end }}
{{- end }}
{{- end }}
