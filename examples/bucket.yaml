# A bucket in the cluster of small.yaml. A pod takes its keys with `envFrom: [{secretRef: {name: photos}}]`.
apiVersion: ozone-rs.dev/v1alpha1
kind: OzoneBucket
metadata:
  name: photos
spec:
  cluster: demo
  quota: {size: 5Gi}
