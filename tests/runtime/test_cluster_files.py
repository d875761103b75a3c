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


def test_every_launched_node_has_a_chosen_machine_image_and_the_container_can_reach_gpus_and_workers():
    nodes = yaml.safe_load((CLUSTER / "launcher.yaml").read_text())["available_node_types"]
    assert all(node["node_config"]["ImageId"] != "latest_dlami" for node in nodes.values())
    assert {"GPU" in node["resources"] for node in nodes.values() if node.get("max_workers")} == {False, True}
    dockerfile = (CLUSTER / "Dockerfile").read_text()
    assert re.search(r"^ENV .*NVIDIA_VISIBLE_DEVICES=all", dockerfile, re.M) and "openssh-client" in dockerfile


def test_the_kuberay_job_has_the_cores_that_its_command_uses_and_its_operator_has_the_token():
    text = (CLUSTER / "rayjob.yaml").read_text()
    job = yaml.safe_load(text)
    cluster = job["spec"]["rayClusterSpec"]
    command = typer.main.get_command(app).commands["run"]
    asked = command.make_context("run", shlex.split(job["spec"]["entrypoint"])[2:]).params
    cores = [
        group["replicas"] * int(group["template"]["spec"]["containers"][0]["resources"]["limits"]["cpu"])
        for group in cluster["workerGroupSpecs"]
    ]
    assert asked["workers"] == sum(cores)
    assert cluster["authOptions"]["mode"] == "token"
    assert f"create secret generic {cluster['authOptions']['secretName']} --from-literal=auth_token=" in text
    assert len(job["metadata"]["name"]) <= 47 and job["spec"]["shutdownAfterJobFinishes"]


def test_the_slurm_script_parses_and_the_dockerfile_copies_what_exists():
    assert subprocess.run(["bash", "-n", CLUSTER / "slurm.sbatch"]).returncode == 0
    copied = [
        name
        for line in re.findall(r"^COPY (.*) \S+$", (CLUSTER / "Dockerfile").read_text(), re.M)
        for name in line.split()
    ]
    assert copied and all((ROOT / name).exists() for name in copied)
