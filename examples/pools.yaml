# A store on two generations of hardware, spread over racks. It needs nodes and storage classes by these names.
apiVersion: ozone-rs.dev/v1alpha1
kind: OzoneCluster
metadata:
  name: store
spec:
  image: ozone-rs:0.2.0
  antiAffinity: Required
  rackLabel: example.com/rack
  # A pod whose node has been gone for an hour starts again elsewhere, with empty volumes.
  replaceLostAfter: 1h
  # The first pool. With `replicas: 0`, its data moves to the other pools.
  datanodes:
    replicas: 4
    # The machine of store-datanode-1 was given back.
    retired: [1]
    nodeSelector: {example.com/generation: first}
    storage: {size: 4Ti, storageClassName: bulk}
  pools:
    - name: dense
      replicas: 3
      volumes: 12
      nodeSelector: {example.com/generation: second}
      storage: {size: 16Ti, storageClassName: dense}
      resources:
        requests: {cpu: 4, memory: 8Gi}
