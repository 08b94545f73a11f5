# The pods of kind = "kubernetes". Each has one of the two containers, and [cluster] adds the rest.
restartPolicy: Never
terminationGracePeriodSeconds: 5
automountServiceAccountToken: false
enableServiceLinks: false # a service called dask-* would become Dask settings
securityContext:
  runAsNonRoot: true
  runAsUser: 1000 # that of deploy/Containerfile
  runAsGroup: 1000
  fsGroup: 1000
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
volumes: [{name: tmp, emptyDir: {}}]
containers:
  - &worker
    name: worker
    env: [{name: MALLOC_TRIM_THRESHOLD_, value: "65536"}] # as Dask's nanny would set it
    securityContext:
      allowPrivilegeEscalation: false
      readOnlyRootFilesystem: true
      capabilities: {drop: [ALL]}
    volumeMounts: [{name: tls, mountPath: /mnt/tls, readOnly: true}, {name: tmp, mountPath: /tmp}]
  - <<: *worker
    name: scheduler
    args: [dask, scheduler, "--host=tls://0.0.0.0:8786", "--dashboard-address=127.0.0.1:8787",
      --tls-ca-file=/mnt/tls/tls.crt, --tls-cert=/mnt/tls/tls.crt, --tls-key=/mnt/tls/tls.key]
    readinessProbe: {tcpSocket: {port: 8786}, periodSeconds: 5}
    resources: {requests: {cpu: 250m, memory: 1Gi}, limits: {cpu: "1", memory: 2Gi}}
