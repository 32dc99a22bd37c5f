# The image that holds ozone-operator. Empty means ozone-rs:<the chart's appVersion>.
image: ""
imagePullPolicy: IfNotPresent
imagePullSecrets: []

# One replica leads, and the others stand by. Running stores do not depend on the operator.
replicas: 1

# The namespaces in which to run stores. Empty means all; a list also confines the operator's rights to it,
# except those on OzoneBuckets, and to read OzoneUsers, a PersistentVolume and the API server's public keys.
watchNamespaces: []

crds:
  # Install the CustomResourceDefinitions, and update them on upgrade. Uninstalling never deletes them.
  install: true

# The longest that your cluster's DNS keeps an answer. While pods of release 0.1.0 run, a rollout waits this long after
# each pod that it replaces.
dnsCacheSeconds: 30

# A tracing filter, such as `debug` or `ozone_operator=debug`.
logLevel: info

resources:
  requests: {cpu: 20m, memory: 64Mi}
  limits: {memory: 256Mi}

podAnnotations: {}
nodeSelector: {}
tolerations: []

# Have the Prometheus Operator scrape the operator, and the stores in watchNamespaces.
podMonitor:
  enabled: false
  # What your Prometheus selects PodMonitors by.
  labels: {}
  interval: 30s

# The alerts of monitoring/alerts.yaml. They need the labels that podMonitor adds.
prometheusRule:
  enabled: false
  # What your Prometheus selects PrometheusRules by.
  labels: {}
  # Where your team reads docs/runbooks.md. Each alert adds the anchor of its section.
  runbookUrl: docs/runbooks.md
  # Names of alerts to leave out.
  disabledAlerts: []

# monitoring/dashboard.json, in a ConfigMap for Grafana's sidecar.
dashboard:
  enabled: false
  # Empty means the release's.
  namespace: ""
  labels: {grafana_dashboard: "1"}

# Limit who can connect to the operator and the stores. Each list of peers is the `from` of an ingress rule.
networkPolicy:
  enabled: false
  # The stores' namespaces, which must exist. Empty means watchNamespaces.
  namespaces: []
  # Who may read metrics. Empty means nobody but the operator.
  monitoringFrom: []
  # Who may reach S3, and the console. Empty means anyone.
  s3From: []
  consoleFrom: []
  # Whether those who may reach S3 may reach WebHDFS too, in the stores that serve it.
  webhdfs: false
