# One whole run. The operator deletes the scheduler and the workers when the driver ends.
# It needs storage.yaml, network-policy.yaml and the secret covflow-tls (see docs/guides/clusters.md).
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: covflow-job
  labels: {app.kubernetes.io/name: covflow}
spec:
  cluster:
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
                - --dashboard-address=127.0.0.1:8787
                - --tls-ca-file=/mnt/tls/tls.crt
                - --tls-cert=/mnt/tls/tls.crt
                - --tls-key=/mnt/tls/tls.key
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
              readinessProbe:
                tcpSocket: {port: tcp-comm}
                periodSeconds: 5
              resources:
                requests: {cpu: "1", memory: 1Gi}
        service:
          type: ClusterIP
          selector: {dask.org/cluster-name: covflow-job, dask.org/component: scheduler}
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
      worker:
        replicas: 8
        spec:
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext: *pod-security
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              securityContext: *container-security
              volumeMounts: *mounts
              args:
                - dask
                - worker
                - tls://covflow-job-scheduler:8786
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
  job:
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: *pod-security
      volumes: *volumes
      restartPolicy: Never
      initContainers:
        # The operator starts this pod together with the scheduler's.
        - name: wait-for-scheduler
          image: *image
          securityContext: *container-security
          volumeMounts: *mounts
          args:
            - python
            - -c
            - |
              import socket, time
              for attempt in range(1800):
                  try:
                      socket.create_connection(("covflow-job-scheduler", 8786), 5).close()
                      break
                  except OSError:
                      time.sleep(1)
      containers:
        - name: driver
          image: *image
          securityContext: *container-security
          volumeMounts: *mounts
          args:
            - covflow
            - run
            - /mnt/data/workflow.toml
            - --output=/mnt/data/run
            - --cluster=tls://covflow-job-scheduler:8786
          env:
            - {name: DASK_DISTRIBUTED__COMM__TLS__CA_FILE, value: /mnt/tls/tls.crt}
            - {name: DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT, value: /mnt/tls/tls.crt}
            - {name: DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY, value: /mnt/tls/tls.key}
          resources:
            requests: {cpu: "1", memory: 4Gi}
