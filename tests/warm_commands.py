"""Runs each command that it is sent in a fork of itself, which spares the seconds that imports and kernels take.

A line of its input is JSON: the arguments, the folder, the environment, and files for both outputs. It answers with the
exit status.
"""

import importlib
import json
import os
import sys

import weakl.cli
from weakl.numerics.linalg.kernels import load_all

for module in ("cli.commands", "job.starter", "runs.run", "runs.series.run", "runs.fleet.run", "api.fleet"):
    importlib.import_module(f"weakl.{module}")
load_all()

for line in sys.stdin:
    arguments, folder, environment, outputs = json.loads(line)
    if not (child := os.fork()):
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        for number, path in enumerate([os.devnull, *outputs]):
            os.dup2(os.open(path, os.O_RDWR), number)
        sys.argv[1:] = arguments
        weakl.cli.main()
        sys.exit()
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
