# What a driver with kind = "kubernetes" does. Bind it to your user or your pod's service account.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: covflow-driver
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskjobs]
    verbs: [create, delete]
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create]
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list]
  - apiGroups: [""]
    resources: [pods/portforward]
    verbs: [get, create]
