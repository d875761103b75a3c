"""Add a node to a loopback cluster, which `ray start` declines to do while Ray is confined to loopback.

It starts the node as Ray's own test clusters do. Usage: python extra_node.py PARAMETERS_AS_JSON
"""

import json
import os
import signal
import sys


def main() -> None:
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    # Nodes that share a folder unpack a job's files over each other's.
    parameters = RayParams(**json.loads(sys.argv[1]), temp_dir=os.path.join(os.environ["RAY_TMPDIR"], "ray"))
    Node(parameters, head=False, shutdown_at_exit=False, spawn_reaper=False)
    print("Ray runtime started", flush=True)
    signal.pause()


if __name__ == "__main__":
    main()
