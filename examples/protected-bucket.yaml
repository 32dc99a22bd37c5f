# A bucket for backups in the cluster of small.yaml. Its versions are locked, and cleared away once they are old.
apiVersion: ozone-rs.dev/v1alpha1
kind: OzoneBucket
metadata:
  name: backups
spec:
  cluster: demo
  versioning: Enabled
  # For 14 days, only a client that bypasses governance can remove a version. With Compliance, nobody can.
  objectLock:
    defaultRetention: {mode: Governance, days: 14}
  lifecycle:
    rules:
    - id: tidy
      prefix: ""
      noncurrentExpiration: {days: 30}
      expiration: {loneDeleteMarkers: true}
      abortUploadsAfterDays: 7
    - id: logs
      prefix: logs/
      expiration: {days: 90}
  encryption: {algorithm: AES256}
