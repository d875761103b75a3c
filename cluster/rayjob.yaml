# A job for KubeRay 1.6 or later, on 64 cores:
#   kubectl create configmap weakl-job --from-file=job.toml
#   kubectl create secret generic weakl-token --from-literal=auth_token="$(openssl rand -hex 32)"
#   kubectl create serviceaccount weakl
#   kubectl apply -f cluster/rayjob.yaml
# Give the job's data as a URI, and the service account `weakl` access to the bucket. Each retry builds a new cluster,
# and resumes from the scores under --out. To add GPUs, raise that group's `replicas`, and --workers by as many.
# A run with a failed site exits with 3, so it is retried too, although its other sites are done and stored.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: weakl-sweep
spec:
  entrypoint: weakl run /job/job.toml --out s3://YOUR_BUCKET/run --engine ray --workers 64 --wait 900
  shutdownAfterJobFinishes: true
  backoffLimit: 3
  rayClusterSpec:
    rayVersion: "2.61.0"
    # With this the operator gives the token to every pod, and sends it when it asks how the job is doing.
    authOptions: { mode: token, secretName: weakl-token }
    headGroupSpec:
      rayStartParams: { num-cpus: "0", num-gpus: "0" }
      template:
        spec:
          serviceAccountName: weakl
          containers:
            - name: head
              image: &image YOUR_REGISTRY/weakl-sweep:latest
              # Otherwise a pod that asked for no GPU would see all of its node's.
              env: &no-gpu [{ name: NVIDIA_VISIBLE_DEVICES, value: void }]
              resources:
                limits: { cpu: "4", memory: 8Gi }
              volumeMounts: [{ name: job, mountPath: /job }]
          volumes: [{ name: job, configMap: { name: weakl-job } }]
    workerGroupSpecs:
      - groupName: cpu
        replicas: 4
        minReplicas: 0
        maxReplicas: 64
        rayStartParams: {}
        template:
          spec:
            serviceAccountName: weakl
            containers:
              - name: worker
                image: *image
                env: *no-gpu
                resources:
                  limits: { cpu: "16", memory: 32Gi }
      # Its nodes need NVIDIA's driver 580 or later.
      - groupName: gpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            serviceAccountName: weakl
            tolerations: [{ key: nvidia.com/gpu, operator: Exists, effect: NoSchedule }]
            containers:
              - name: worker
                image: *image
                resources:
                  limits: { cpu: "1", memory: 12Gi, nvidia.com/gpu: 1 }
