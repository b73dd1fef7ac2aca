# Kubernetes only wakes the scheduler. The schedule below says what is due. Needs home.yaml.
apiVersion: v1
kind: ConfigMap
metadata:
  name: orchestrator-schedule
data:
  schedule.yaml: |
    timezone: Europe/London
    schedules:
      nightly: {cron: "30 2 * * *", sweep: n1-margins}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: orchestrator-schedule
spec:
  schedule: "*/15 * * * *"
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 600
  jobTemplate:
    spec:
      backoffLimit: 0
      template:
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            fsGroup: 10001
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: schedule
              image: grid-orchestrator:0.1.0
              command: [orchestrator, schedule, /config/schedule.yaml, --once]
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              envFrom:
                - secretRef: {name: orchestrator-mlflow, optional: true}
              resources:
                limits: {cpu: "4", memory: 8Gi}
              volumeMounts:
                - {name: home, mountPath: /data}
                - {name: config, mountPath: /config, readOnly: true}
                - {name: shared-memory, mountPath: /dev/shm}
          volumes:
            - name: home
              persistentVolumeClaim: {claimName: orchestrator-home}
            - name: config
              configMap: {name: orchestrator-schedule}
            - name: shared-memory
              emptyDir: {medium: Memory}
