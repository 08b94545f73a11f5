# The workflow, the mocks and the store. Every pod mounts it, so its class must allow that.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: covflow-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
