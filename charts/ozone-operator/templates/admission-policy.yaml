{{/* The definition cannot check the settings' names: its rules do not see into a map whose values have no type. */}}
{{- if .Values.crds.install }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ include "ozone.name" . }}-settings
  labels: {{- include "ozone.labels" . | nindent 4 }}
spec:
  # The operator checks the settings again, so an error here need not block an edit.
  failurePolicy: Ignore
  matchConstraints:
    resourceRules:
      - {apiGroups: [ozone-rs.dev], apiVersions: ["*"], resources: [ozoneclusters], operations: [CREATE, UPDATE]}
  variables:
    - name: known
      expression: {{ .Files.Get "setting-names.txt" | trim | splitList "\n" | toJson | quote }}
    # A name that the resource had already is let through, so that the resource can still be edited.
    - name: unknown
      expression: >-
        !has(object.spec.settings) ? [] : object.spec.settings.filter(name,
        !(name.trim().lowerAscii() in variables.known) &&
        !(oldObject != null && has(oldObject.spec.settings) && name in oldObject.spec.settings))
  validations:
    - expression: variables.unknown.size() == 0
      message: "spec.settings has a name that is no setting"
      messageExpression: "'spec.settings: there is no setting `' + string(variables.unknown[0]) + '`'"
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ include "ozone.name" . }}-settings
  labels: {{- include "ozone.labels" . | nindent 4 }}
spec:
  policyName: {{ include "ozone.name" . }}-settings
  validationActions: [Deny]
  {{- with .Values.watchNamespaces }}
  matchResources:
    namespaceSelector:
      matchExpressions: [{key: kubernetes.io/metadata.name, operator: In, values: {{ toJson . }}}]
  {{- end }}
{{- end }}
