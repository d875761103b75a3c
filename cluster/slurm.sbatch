#!/usr/bin/env bash
# Usage: sbatch cluster/slurm.sbatch JOB OUT, from an environment that has weakl-sweep, with OUT on shared storage.
# A requeued or repeated submission resumes. To use GPUs beside the cores, pass --gpus-per-node to sbatch.
#SBATCH --job-name=weakl
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --time=04:00:00
#SBATCH --requeue
set -euo pipefail
job=${1:?name the job file} out=${2:?name the run folder}

RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
port=$((20000 + SLURM_JOB_ID % 10000))
gpus=${SLURM_GPUS_ON_NODE:-0}
on_node=(srun --nodes=1 --ntasks=1 --cpus-per-task="$SLURM_CPUS_PER_TASK") # srun may not inherit that.
start=(ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" --num-gpus="$gpus")

# `ray stop` would end other jobs' nodes too, so ours are ended by their process ids.
trap 'kill $(jobs -p) 2>/dev/null || true' EXIT
"${on_node[@]}" --nodelist="${nodes[0]}" "${start[@]}" --head --port="$port" --include-dashboard=false &
for _ in $(seq 120); do
  ray health-check --address="${nodes[0]}:$port" 2>/dev/null && break
  sleep 1
done
for node in "${nodes[@]:1}"; do
  "${on_node[@]}" --nodelist="$node" "${start[@]}" --address="${nodes[0]}:$port" &
done

# The workers are stated, since some nodes may join after the driver does.
weakl run "$job" --out "$out" --address "${nodes[0]}:$port" --workers $((${#nodes[@]} * SLURM_CPUS_PER_TASK)) --wait 600
