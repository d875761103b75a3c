"""Start a two-node Ray cluster on this machine, on loopback and with token authentication, until Ctrl-C."""

import argparse
import contextlib
import signal

from weakl.compute.runtime.local_cluster import LocalCluster


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpus", type=int, default=1, help="per node")
    parser.add_argument("--gpus", type=int, default=0, help="on the second node")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with LocalCluster(options.cpus, jobs_api=True) as cluster, contextlib.suppress(KeyboardInterrupt):
        # The node's folder is private to this user, and goes when the cluster does.
        token_file = cluster.add_node(options.cpus, options.gpus).folder / "token"
        token_file.write_text(cluster.token)
        print(f"export RAY_AUTH_TOKEN_PATH={token_file}")
        print(f"weakl run JOB --address {cluster.address} --out DIR")
        print(f"weakl submit JOB --address {cluster.jobs_address} --out /absolute/DIR", flush=True)
        signal.pause()


if __name__ == "__main__":
    main()
