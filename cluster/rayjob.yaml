# A KubeRay job with GPU workers:
#   kubectl create configmap weakl-job --from-file=job.toml
#   kubectl create secret generic weakl-token --from-literal=auth_token="$(openssl rand -hex 32)"
#   kubectl apply -f cluster/rayjob.yaml
# Give the job's data as a URI. Each retry builds a new cluster, and resumes from the scores under --out.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: weakl-sweep
spec:
  entrypoint: weakl run /job/job.toml --out s3://YOUR_BUCKET/run --engine ray --device cuda --workers 4 --wait 900
  shutdownAfterJobFinishes: true
  backoffLimit: 3
  submitterPodTemplate:
    spec:
      restartPolicy: Never
      containers:
        - name: submitter
          image: &image YOUR_REGISTRY/weakl-sweep:latest
          env: &authentication
            - { name: RAY_AUTH_MODE, value: token }
            - name: RAY_AUTH_TOKEN
              valueFrom: { secretKeyRef: { name: weakl-token, key: auth_token } }
  rayClusterSpec:
    rayVersion: "2.61.0"
    headGroupSpec:
      rayStartParams: { num-cpus: "0" }
      template:
        spec:
          containers:
            - name: head
              image: *image
              env: *authentication
              resources:
                limits: { cpu: "2", memory: 8Gi }
              volumeMounts: [{ name: job, mountPath: /job }]
          volumes: [{ name: job, configMap: { name: weakl-job } }]
    workerGroupSpecs:
      - groupName: gpu
        replicas: 4
        minReplicas: 0
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            tolerations: [{ key: nvidia.com/gpu, operator: Exists, effect: NoSchedule }]
            containers:
              - name: worker
                image: *image
                env: *authentication
                resources:
                  limits: { cpu: "2", memory: 12Gi, nvidia.com/gpu: 1 }
