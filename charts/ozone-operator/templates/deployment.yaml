apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "ozone.name" . }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "ozone.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "ozone.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "ozone.labels" . | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "ozone.name" . }}
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: {{ include "ozone.image" . | quote }}
          imagePullPolicy: {{ .Values.imagePullPolicy }}
          command: [ozone-operator, run]
          args:
            - --lease={{ include "ozone.name" . }}
            {{- range .Values.watchNamespaces }}
            - --namespace={{ . }}
            {{- end }}
          env:
            - name: OZONE_POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: OZONE_LOG
              value: {{ quote .Values.logLevel }}
            {{- /* `helm upgrade --reuse-values` from an earlier chart leaves it unset. */}}
            {{- if hasKey .Values "dnsCacheSeconds" }}
            - name: OZONE_DNS_CACHE_SECONDS
              value: {{ quote .Values.dnsCacheSeconds }}
            {{- end }}
          ports:
            - {name: ops, containerPort: 9870}
          livenessProbe:
            httpGet: {path: /livez, port: ops}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: ops}
            periodSeconds: 2
            timeoutSeconds: 5
          resources: {{- toYaml .Values.resources | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.nodeSelector }}
      nodeSelector: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.tolerations }}
      tolerations: {{- toYaml . | nindent 8 }}
      {{- end }}
