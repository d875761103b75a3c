"""Add a node to a loopback cluster, which `ray start` declines to do while Ray is confined to loopback.

It starts the node as Ray's own test clusters do. Usage: python extra_node.py PARAMETERS_AS_JSON
"""

import json
import signal
import sys


def main() -> None:
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    Node(RayParams(**json.loads(sys.argv[1])), head=False, shutdown_at_exit=False, spawn_reaper=False)
    print("Ray runtime started", flush=True)
    signal.pause()


if __name__ == "__main__":
    main()
