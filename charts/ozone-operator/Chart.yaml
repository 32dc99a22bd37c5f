apiVersion: v2
name: ozone-operator
description: The operator of ozone-rs, a replicated S3 object store
type: application
version: 0.2.0
appVersion: "0.2.0"
kubeVersion: ">=1.30.0-0"
keywords: [s3, object-storage, operator]
