# A Ray cluster on AWS with pre-emptible GPU workers that scale from zero:
#   ray get-auth-token --generate && ray up cluster/launcher.yaml && ray dashboard cluster/launcher.yaml
#   weakl submit JOB --address http://127.0.0.1:8265 --out s3://BUCKET/run --device cuda --workers 8
# Build the image from cluster/Dockerfile. The head's instance profile needs access to the bucket.
cluster_name: weakl
max_workers: 8
idle_timeout_minutes: 5

provider:
  type: aws
  region: eu-west-1

auth:
  ssh_user: ubuntu

docker:
  image: YOUR_REGISTRY/weakl-sweep:latest
  container_name: weakl
  run_options: ["--env=RAY_AUTH_MODE=token", "--env=RAY_AUTH_TOKEN_PATH=/etc/ray/auth_token"]

file_mounts:
  /etc/ray/auth_token: ~/.ray/auth_token

head_node_type: head
available_node_types:
  # The driver runs here, so it is not pre-emptible.
  head:
    resources: { CPU: 0 }
    node_config:
      InstanceType: m6i.xlarge
  gpu:
    min_workers: 0
    max_workers: 8
    resources: { CPU: 4, GPU: 1 }
    node_config:
      InstanceType: g6.xlarge
      InstanceMarketOptions: { MarketType: spot }

setup_commands: []
head_setup_commands: []
