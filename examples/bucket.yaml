# A bucket in the cluster of small.yaml. A pod takes its keys with `envFrom: [{secretRef: {name: photos}}]`.
apiVersion: ozone-rs.dev/v1alpha1
kind: OzoneBucket
metadata:
  name: photos
spec:
  cluster: demo
  quota: {size: 5Gi}
  # A snapshot every night at 03:00 UTC. The last seven are kept.
  snapshots: {schedule: "0 3 * * *", keep: 7}
