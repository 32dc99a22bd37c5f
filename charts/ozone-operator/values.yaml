# The image that holds ozone-operator. Empty means ozone-rs:<the chart's appVersion>.
image: ""
imagePullPolicy: IfNotPresent
imagePullSecrets: []

# One replica leads, and the others stand by. Running stores do not depend on the operator.
replicas: 1

# The namespaces in which to run stores. Empty means all; a list also confines the operator's rights to it.
watchNamespaces: []

crds:
  # Install the CustomResourceDefinitions, and update them on upgrade. Uninstalling never deletes them.
  install: true

# A tracing filter, such as `debug` or `ozone_operator=debug`.
logLevel: info

resources:
  requests: {cpu: 20m, memory: 64Mi}
  limits: {memory: 256Mi}

podAnnotations: {}
nodeSelector: {}
tolerations: []
