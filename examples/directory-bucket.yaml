# A bucket that renames or deletes a directory in one step, for jobs that commit by renaming.
apiVersion: ozone-rs.dev/v1alpha1
kind: OzoneBucket
metadata:
  name: warehouse
spec:
  cluster: demo
  layout: directory
