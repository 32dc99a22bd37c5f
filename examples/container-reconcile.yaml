# Closes one container and repairs its replicas from each other. Use `kubectl create`, as the name is generated.
apiVersion: ozone-rs.dev/v1alpha1
kind: ContainerReconcile
metadata:
  generateName: repair-
spec:
  cluster: demo
  containerId: 1
  ttlSecondsAfterFinished: 86400
