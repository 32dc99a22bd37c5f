{{- if (.Values.podMonitor).enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "ozone.name" . }}-stores
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "ozone.labelsWith" (list . .Values.podMonitor.labels) | nindent 4 }}
spec:
  namespaceSelector:
    {{- with .Values.watchNamespaces }}
    matchNames: {{ toJson . }}
    {{- else }}
    any: true
    {{- end }}
  selector: {{- include "ozone.storePods" . | nindent 4 }}
  podMetricsEndpoints:
    - port: ops
      interval: {{ .Values.podMonitor.interval }}
      relabelings:
        # The alerts and the dashboard find the stores by this name, whatever the release is called.
        - {action: replace, targetLabel: job, replacement: ozone}
        - {action: replace, targetLabel: cluster, sourceLabels: [__meta_kubernetes_pod_label_ozone_rs_dev_cluster]}
        - {action: replace, targetLabel: role, sourceLabels: [__meta_kubernetes_pod_label_ozone_rs_dev_role]}
        # In a combined pod, each container is named after its role.
        - action: replace
          targetLabel: role
          sourceLabels: [__meta_kubernetes_pod_container_name]
          regex: (scm|om|datanode|s3g)
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "ozone.name" . }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "ozone.labelsWith" (list . .Values.podMonitor.labels) | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "ozone.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: ops
      interval: {{ .Values.podMonitor.interval }}
      relabelings:
        - {action: replace, targetLabel: job, replacement: ozone-operator}
{{- end }}
