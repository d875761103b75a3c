# From the repository's root: docker build -f cluster/Dockerfile -t weakl-sweep .
# PyPI's torch for Linux brings its own CUDA libraries, so one image serves CPU and GPU nodes. GPUs need driver 580.
FROM python:3.11-slim

# KubeRay's probes use wget. Ray's launcher sets up workers from the head's container, with ssh and rsync.
RUN apt-get update && apt-get install -y --no-install-recommends openssh-client rsync wget \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md /source/
COPY weakl /source/weakl
RUN pip install --no-cache-dir --constraint /source/constraints.txt "/source[dask]" boto3 && rm -rf /source

# The kernel is compiled for each node's own processor, on first use.
ENV WEAKL_CACHE_DIR=/tmp/weakl-cache RAY_USAGE_STATS_ENABLED=0
# Ray's launcher passes only --runtime=nvidia, which shows a container the GPUs that its image asks for.
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
CMD ["weakl", "--help"]
