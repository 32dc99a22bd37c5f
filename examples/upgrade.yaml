# Upgrades the store `demo` while it serves. Edit `image` for each later upgrade, or to roll back.
apiVersion: ozone-rs.dev/v1alpha1
kind: ClusterUpgrade
metadata:
  name: demo
spec:
  cluster: demo
  image: ozone-rs:0.2.0
  # The old image can be set again until this is edited to Automatic.
  finalize: Manual
