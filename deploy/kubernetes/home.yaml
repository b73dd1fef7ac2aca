# The home: labels, checkpoints, results and the record of a schedule's ticks.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: orchestrator-home
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 20Gi}
