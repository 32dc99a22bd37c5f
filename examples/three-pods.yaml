# A store in three pods, for a home lab or an edge site. It keeps serving when any one of them is lost.
apiVersion: ozone-rs.dev/v1alpha1
kind: OzoneCluster
metadata:
  name: demo
spec:
  image: ozone-rs:0.2.0
  layout: Combined
  # Each pod needs a node of its own. Leave this out to try the store on one node.
  antiAffinity: Required
  scm: {storage: {size: 1Gi}}
  om: {storage: {size: 2Gi}}
  datanodes: {storage: {size: 100Gi}}
  # The console would be a fourth pod.
  recon: {replicas: 0}
