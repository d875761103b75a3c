import importlib.util
import json
import re
import shlex
import subprocess
from pathlib import Path

import jsonschema
import typer
import yaml

from tests.conftest import ROOT
from weakl.cli.commands import app

CLUSTER = ROOT / "cluster"


def test_the_launcher_file_fits_rays_schema():
    schema = Path(importlib.util.find_spec("ray").origin).parent / "autoscaler" / "ray-schema.json"
    jsonschema.validate(yaml.safe_load((CLUSTER / "launcher.yaml").read_text()), json.loads(schema.read_text()))


def test_the_kuberay_job_asks_for_the_gpus_that_its_command_uses():
    job = yaml.safe_load((CLUSTER / "rayjob.yaml").read_text())
    asked = (
        typer.main.get_command(app)
        .commands["run"]
        .make_context("run", shlex.split(job["spec"]["entrypoint"])[2:])
        .params
    )
    (group,) = job["spec"]["rayClusterSpec"]["workerGroupSpecs"]
    assert (
        asked["workers"]
        == group["replicas"] * group["template"]["spec"]["containers"][0]["resources"]["limits"]["nvidia.com/gpu"]
    )
    assert len(job["metadata"]["name"]) <= 47 and job["spec"]["shutdownAfterJobFinishes"]


def test_the_slurm_script_parses_and_the_dockerfile_copies_what_exists():
    assert subprocess.run(["bash", "-n", CLUSTER / "slurm.sbatch"]).returncode == 0
    copied = [
        name
        for line in re.findall(r"^COPY (.*) \S+$", (CLUSTER / "Dockerfile").read_text(), re.M)
        for name in line.split()
    ]
    assert copied and all((ROOT / name).exists() for name in copied)
