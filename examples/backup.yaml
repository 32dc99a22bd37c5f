# Backs up the metadata and identity of the cluster in small.yaml every night. docs/backups.md shows how to make the two
# Secrets. Keep a copy of the key outside Kubernetes.
apiVersion: ozone-rs.dev/v1alpha1
kind: OzoneBackup
metadata:
  name: nightly
spec:
  cluster: demo
  schedule: "0 3 * * *"
  keep: 7
  holdDeletionsFor: 48h
  keySecretName: backup-key
  location:
    s3:
      endpoint: https://s3.example.com
      bucket: backups
      prefix: ozone/demo
      credentialsSecretName: backup-store
