# A store to try out: fully replicated, and small enough for a laptop's one-node Kubernetes.
apiVersion: ozone-rs.dev/v1alpha1
kind: OzoneCluster
metadata:
  name: demo
spec:
  image: ozone-rs:0.2.0
  scm: {replicas: 3, storage: {size: 1Gi}}
  om: {replicas: 3, storage: {size: 1Gi}}
  datanodes: {replicas: 3, storage: {size: 10Gi}}
  s3g: {replicas: 2}
