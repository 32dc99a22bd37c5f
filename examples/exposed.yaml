# A store that is reached from outside, with gateways that scale with their load.
apiVersion: ozone-rs.dev/v1alpha1
kind: OzoneCluster
metadata:
  name: store
spec:
  image: ozone-rs:0.2.0
  settings:
    # This lets clients address a bucket as BUCKET.s3.example.com.
    s3g.domains: s3.example.com
  s3g:
    autoscaled: true
    resources:
      requests: {cpu: 1, memory: 512Mi}
    topologySpreadConstraints:
      - {topologyKey: topology.kubernetes.io/zone, maxSkew: 1, whenUnsatisfiable: ScheduleAnyway}
    extraEnv:
      - {name: OZONE_LOG, value: warn}
    httpRoute:
      parentRefs: [{name: public, namespace: gateways}]
      hostnames: [s3.example.com, "*.s3.example.com"]
  recon:
    ingress:
      hosts: [console.example.com]
      tlsSecretName: console-tls
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: store-s3g
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: store-s3g}
  minReplicas: 2
  maxReplicas: 20
  metrics:
    - type: Resource
      resource: {name: cpu, target: {type: Utilization, averageUtilization: 70}}
