# From the repository's root: docker build -f cluster/Dockerfile -t weakl-sweep .
# PyPI's torch for Linux brings its own CUDA libraries, so one image serves CPU and GPU nodes. GPUs need driver 580.
FROM python:3.11-slim

# KubeRay's probes use wget. Ray's launcher sets up workers from the head's container, with ssh and rsync.
RUN apt-get update && apt-get install -y --no-install-recommends openssh-client rsync wget \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md /source/
COPY weakl /source/weakl
RUN pip install --no-cache-dir --constraint /source/constraints.txt "/source[dask]" boto3 && rm -rf /source

# The kernels are compiled now, for any x86-64 processor with AVX2, so a container needs no writable cache.
# For AVX-512, build with --build-arg CPU=x86-64-v4 --build-arg LANES=8. For ARM, give CPU=generic and LANES=2.
ARG CPU=x86-64-v3
ARG LANES=4
ENV WEAKL_CACHE_DIR=/opt/weakl-cache NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES="" WEAKL_LANES=$LANES
RUN weakl compile

ENV RAY_USAGE_STATS_ENABLED=0
# Ray's launcher passes only --runtime=nvidia, which shows a container the GPUs that its image asks for.
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
CMD ["weakl", "--help"]
