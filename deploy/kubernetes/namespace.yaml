apiVersion: v1
kind: Namespace
metadata:
  name: ashlar
  labels: { pod-security.kubernetes.io/enforce: restricted }
