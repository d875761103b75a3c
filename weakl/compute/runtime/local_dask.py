"""Serve a private Dask cluster on loopback, and leave its address and keys in the working folder.

It is a program of its own, so that the user's script needs no `__main__` guard and the scheduler has its own GIL.
Usage: python local_dask.py WORKERS THREADS IS_ADAPTIVE
"""

import json
import os
import signal
import sys
from pathlib import Path

LOOPBACK = "127.0.0.1"


def main() -> None:
    import dask
    from distributed import LocalCluster, Security

    # Dask serves HTTP even without a dashboard, by default on every interface and without asking who calls.
    dask.config.set({"distributed.scheduler.http.routes": [], "distributed.worker.http.routes": []})
    dask.config.set({"distributed.worker.profile.enabled": False, "distributed.admin.tick.limit": "1h"})
    workers, threads, is_adaptive = map(int, sys.argv[1:])
    security = Security.temporary()
    cluster = LocalCluster(
        n_workers=0 if is_adaptive else workers,
        threads_per_worker=threads,
        processes=True,
        host=LOOPBACK,
        security=security,
        memory_limit=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
        local_directory=os.getcwd(),
    )
    if is_adaptive:
        cluster.adapt(minimum=0, maximum=workers)
    keys = {name: getattr(security, name) for name in ("tls_ca_file", "tls_client_cert", "tls_client_key")}
    Path("access.json").write_text(json.dumps({"address": cluster.scheduler_address, "keys": keys}))
    print("Dask runtime started", flush=True)
    signal.pause()


if __name__ == "__main__":
    main()
