# Restores the newest backup that backup.yaml has written. If the namespace was lost, apply this before the OzoneCluster.
apiVersion: ozone-rs.dev/v1alpha1
kind: OzoneRestore
metadata:
  name: recovery
spec:
  cluster: demo
  image: ozone-rs:0.2.0
  keySecretName: backup-key
  location:
    s3:
      endpoint: https://s3.example.com
      bucket: backups
      prefix: ozone/demo
      credentialsSecretName: backup-store
