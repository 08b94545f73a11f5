# A standing cluster for many runs, at tls://covflow-cluster-scheduler:8786.
# It needs the Dask operator, storage.yaml, network-policy.yaml and the secret covflow-tls
# (see docs/reference/cluster-settings.md).
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: covflow-cluster
  labels: {app.kubernetes.io/name: covflow}
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: &pod-security
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      volumes: &volumes
        - {name: data, persistentVolumeClaim: {claimName: covflow-data}}
        - {name: tls, secret: {secretName: covflow-tls, defaultMode: 288}} # 0440
        - {name: tmp, emptyDir: {}}
      containers:
        - name: scheduler
          image: &image covflow # the one built from deploy/Containerfile
          imagePullPolicy: IfNotPresent
          securityContext: &container-security
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: &mounts
            - {name: data, mountPath: /mnt/data}
            - {name: tls, mountPath: /mnt/tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
          args:
            - dask
            - scheduler
            - --host=tls://0.0.0.0:8786
            - --dashboard-address=0.0.0.0:8787 # for the autoscaler; see network-policy.yaml
            - --tls-ca-file=/mnt/tls/tls.crt
            - --tls-cert=/mnt/tls/tls.crt
            - --tls-key=/mnt/tls/tls.key
          env:
            - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
              value: >-
                ["distributed.http.scheduler.api", "distributed.http.scheduler.info",
                "distributed.http.health", "distributed.http.statics"]
            # covflow submits a few tasks for each thread, which Dask's 5 s would take for enough.
            - {name: DASK_DISTRIBUTED__ADAPTIVE__TARGET_DURATION, value: 500ms}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            tcpSocket: {port: tcp-comm}
            periodSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 1Gi}
    service:
      type: ClusterIP
      selector: {dask.org/cluster-name: covflow-cluster, dask.org/component: scheduler}
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 1
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: *pod-security
      volumes: *volumes
      containers:
        - name: worker
          image: *image
          imagePullPolicy: IfNotPresent
          securityContext: *container-security
          volumeMounts: *mounts
          args:
            - dask
            - worker
            - tls://covflow-cluster-scheduler:8786
            - --name=$(DASK_WORKER_NAME)
            - --nthreads=4
            - --memory-limit=0 # Dask cannot spill the shared randoms, and would pause for ever
            - --preload=covflow.cluster.machine # raises the limit on open files
            - --no-dashboard
            - --dashboard-address=127.0.0.1:0
            - --tls-ca-file=/mnt/tls/tls.crt
            - --tls-cert=/mnt/tls/tls.crt
            - --tls-key=/mnt/tls/tls.key
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {memory: 8Gi}
---
apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: covflow-cluster
  labels: {app.kubernetes.io/name: covflow}
spec:
  cluster: covflow-cluster
  minimum: 1
  maximum: 50
