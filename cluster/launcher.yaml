# A Ray cluster on AWS, with pre-emptible CPU and GPU workers that scale from zero:
#   ray up cluster/launcher.yaml && ray dashboard cluster/launcher.yaml
#   weakl submit JOB --address http://127.0.0.1:8265 --out s3://BUCKET/run --device cpu --workers 256
#   weakl submit JOB --address http://127.0.0.1:8265 --out s3://BUCKET/run --device cuda --workers 4
# `ray up` makes a token in ~/.ray/auth_token and gives it to the nodes. First fill in:
# - YOUR_REGISTRY: holds the image of cluster/Dockerfile. A private one needs `docker login` in initialization_commands.
# - YOUR_AMI: has Docker, NVIDIA's container runtime and driver 580 or later. Ray's default is too old for torch.
#     aws ssm get-parameter --region eu-west-1 --query Parameter.Value --output text --name \
#       /aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-24.04/latest/ami-id
# - YOUR_WORKER_PROFILE: reads and writes the bucket, where a fleet's workers store their sites.
# - YOUR_HEAD_PROFILE: the same, and manages EC2 instances, with iam:PassRole for the workers' role.
cluster_name: weakl
auth_mode: token
max_workers: 36
idle_timeout_minutes: 5

provider:
  type: aws
  region: eu-west-1

auth:
  ssh_user: ubuntu

docker:
  image: YOUR_REGISTRY/weakl-sweep:latest
  container_name: weakl
  run_options: ["--ulimit nofile=65536:65536"]

head_node_type: head
available_node_types:
  # The driver runs here, so it is not pre-emptible.
  head:
    resources: { CPU: 0 }
    node_config:
      InstanceType: m6i.2xlarge
      ImageId: &ami YOUR_AMI
      IamInstanceProfile: { Name: YOUR_HEAD_PROFILE }
      BlockDeviceMappings: &disk [{ DeviceName: /dev/sda1, Ebs: { VolumeSize: 150 } }]
  cpu:
    min_workers: 0
    max_workers: 32
    resources: { CPU: 32 }
    node_config:
      InstanceType: c7a.8xlarge
      ImageId: *ami
      IamInstanceProfile: { Name: YOUR_WORKER_PROFILE }
      BlockDeviceMappings: *disk
      InstanceMarketOptions: { MarketType: spot }
  gpu:
    min_workers: 0
    max_workers: 4
    resources: { CPU: 16, GPU: 1 }
    node_config:
      # One H100; not every region has it. The work is float64, in which an L4 or A10 is slower than a CPU node.
      InstanceType: p5.4xlarge
      ImageId: *ami
      IamInstanceProfile: { Name: YOUR_WORKER_PROFILE }
      BlockDeviceMappings: *disk
      InstanceMarketOptions: { MarketType: spot }

# The image has everything.
setup_commands: []
head_setup_commands: []
