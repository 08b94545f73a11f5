# The driver of one run, which starts the scheduler and the workers that [cluster] describes.
# It needs storage.yaml and driver-role.yaml. To start or resume: kubectl replace --force -f job.yaml
apiVersion: batch/v1
kind: Job
metadata:
  name: covflow-job
  labels: {app.kubernetes.io/name: covflow}
spec:
  ttlSecondsAfterFinished: 86400 # for reading its log
  backoffLimit: 3 # it resumes if, say, its scheduler was lost
  podFailurePolicy:
    rules:
      - action: Ignore # an evicted driver resumes, however often
        onPodConditions: [{type: DisruptionTarget, status: "True"}]
      - action: FailJob # bad input
        onExitCodes: {operator: In, values: [2]}
  template:
    metadata:
      labels: {app.kubernetes.io/name: covflow}
    spec:
      serviceAccountName: covflow-driver
      restartPolicy: Never
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: covflow-data}}
        - {name: tmp, emptyDir: {}}
      containers:
        - name: driver
          image: covflow # the one built from deploy/Containerfile
          imagePullPolicy: IfNotPresent
          workingDir: /mnt/data
          args: [covflow, run, workflow.toml, --output=run, --cluster=kubernetes]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /mnt/data}
            - {name: tmp, mountPath: /tmp}
          resources:
            requests: {cpu: 500m, memory: 4Gi}
            limits: {cpu: "2", memory: 8Gi}
