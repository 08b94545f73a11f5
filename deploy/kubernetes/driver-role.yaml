# What a driver with kind = "kubernetes" does, and the account of the driver in job.yaml.
# For yourself: kubectl create rolebinding NAME --role=covflow-driver --user=USER
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: covflow-driver
rules:
  - {apiGroups: [batch], resources: [jobs], verbs: [create, list, patch, delete, deletecollection]}
  - {apiGroups: [""], resources: [secrets], verbs: [create]}
  - {apiGroups: [""], resources: [pods], verbs: [get, list]}
  - {apiGroups: [""], resources: [pods/log], verbs: [get]}
  - {apiGroups: [""], resources: [pods/portforward], verbs: [get, create]}
  - {apiGroups: [""], resources: [events], verbs: [list]}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: covflow-driver
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: covflow-driver
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: covflow-driver}
subjects:
  - {kind: ServiceAccount, name: covflow-driver}
