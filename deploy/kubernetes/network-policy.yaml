# Pods labelled as covflow's take connections only from each other.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: covflow
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: covflow}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: covflow}
---
# The autoscaler asks the scheduler over HTTP. Give the namespace that the operator runs in.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: covflow-autoscaler
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: covflow-cluster, dask.org/component: scheduler}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
      ports:
        - {protocol: TCP, port: 8787}
