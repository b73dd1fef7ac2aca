# One study on a cluster of its own. Needs home.yaml, and KubeRay 1.6 or later, which makes the token.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: n1-case39
spec:
  entrypoint: orchestrator run n1-case39
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  submitterPodTemplate:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: &pod
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: ray-job-submitter
          image: &image grid-orchestrator:0.1.0
          securityContext: &container
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: {mode: token}
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}  # the head's core is the driver's
      template:
        spec:
          automountServiceAccountToken: false
          securityContext: *pod
          containers:
            - name: head
              image: *image
              securityContext: *container
              envFrom:
                - secretRef: {name: orchestrator-mlflow, optional: true}
              resources:
                requests: {cpu: "1", memory: 6Gi}
                limits: {memory: 6Gi}
              volumeMounts:
                - {name: home, mountPath: /data}
          volumes:
            - name: home
              persistentVolumeClaim: {claimName: orchestrator-home}
    workerGroupSpecs:
      - groupName: workers
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            automountServiceAccountToken: false
            securityContext: *pod
            containers:
              - name: worker
                image: *image
                securityContext: *container
                resources:
                  limits: {cpu: "4", memory: 6Gi}
