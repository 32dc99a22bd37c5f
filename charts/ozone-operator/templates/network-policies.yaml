{{- if (.Values.networkPolicy).enabled }}
{{- $options := .Values.networkPolicy }}
{{- $namespaces := $options.namespaces | default .Values.watchNamespaces }}
{{- if not $namespaces }}
  {{- fail "a NetworkPolicy covers one namespace: list those of the stores in networkPolicy.namespaces" }}
{{- end }}
{{- if and (.Values.podMonitor).enabled (not $options.monitoringFrom) }}
  {{- fail "the NetworkPolicies would keep Prometheus out: name its pods in networkPolicy.monitoringFrom" }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "ozone.name" . }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "ozone.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "ozone.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  {{- /* A rule with no peers would admit everyone. */}}
  {{- with $options.monitoringFrom }}
  ingress:
    - ports: [{port: 9870}]
      from: {{- toYaml . | nindent 8 }}
  {{- end }}
{{- range $namespaces }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "ozone.name" $ }}-stores
  namespace: {{ quote . }}
  labels: {{- include "ozone.labels" $ | nindent 4 }}
spec:
  podSelector: {{- include "ozone.storePods" $ | nindent 4 }}
  policyTypes: [Ingress]
  ingress:
    # A combined pod has one port for each of its roles.
    - ports: [{port: 9860, endPort: 9862}]
      from:
        - podSelector: {{- include "ozone.storePods" $ | nindent 12 }}
        - {{- include "ozone.operatorPeer" $ | nindent 10 }}
    - ports: [{port: 9870, endPort: 9873}]
      from:
        - {{- include "ozone.operatorPeer" $ | nindent 10 }}
        {{- with $options.monitoringFrom }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    - ports: [{port: 9878}]
      {{- with $options.s3From }}
      from: {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- if $options.webhdfs }}
    - ports: [{port: 9879}]
      {{- with $options.s3From }}
      from: {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- end }}
    - ports: [{port: 9888}]
      {{- with $options.consoleFrom }}
      from: {{- toYaml . | nindent 8 }}
      {{- end }}
{{- end }}
{{- end }}
