# A store for real data. It needs six nodes, and storage classes by these names.
# Back up the Secret `store-identity`: the volumes are of no use without it.
apiVersion: ozone-rs.dev/v1alpha1
kind: OzoneCluster
metadata:
  name: store
spec:
  image: ozone-rs:0.2.0
  # Losing one node then never takes two copies of anything.
  antiAffinity: Required
  deletionPolicy: Retain
  scm:
    replicas: 3
    storage: {size: 20Gi, storageClassName: ssd}
    resources:
      requests: {cpu: 500m, memory: 1Gi}
      limits: {memory: 2Gi}
  om:
    replicas: 3
    storage: {size: 200Gi, storageClassName: ssd}
    resources:
      requests: {cpu: 2, memory: 4Gi}
      limits: {memory: 8Gi}
  datanodes:
    # With more than three, the copies of a lost datanode are made again on the others.
    replicas: 6
    # A rollout restarts two at once, if they share no container.
    maxUnavailable: 2
    storage: {size: 4Ti, storageClassName: bulk}
    resources:
      requests: {cpu: 1, memory: 2Gi}
      limits: {memory: 4Gi}
  s3g:
    replicas: 3
    resources:
      requests: {cpu: 2, memory: 1Gi}
      limits: {memory: 3Gi}
  recon:
    resources:
      requests: {cpu: 100m, memory: 256Mi}
      limits: {memory: 1Gi}
  settings:
    s3g.buffer-memory: 512MiB
