"""The French searches against the authors' code, and where the time goes."""

import subprocess
import sys

from benchmarks.harness import table


def main(bench):
    job, cpu = bench.france_job(online=True), ("--engine", "inline", "--device", "cpu")
    cold = bench.run(job, *cpu, environment={"WEAKL_CACHE_DIR": str(bench.scratch / "empty-cache")})
    kernel, mae, torch = bench.fastest(
        (job, *cpu),
        (bench.france_job(), *cpu, "--set", "search.metric=mae"),
        (bench.france_job(), "--backend", "torch", "--device", bench.device),
    )
    authors = bench.peer("authors.py", ["weakl", "plotting"], bench.france)
    ray = bench.run(job, "--engine", "ray", "--device", "cpu")
    searches = kernel.search_seconds() + kernel.search_seconds("online")

    def against(name, ours, stage, theirs):
        return (
            name,
            f"{ours.search_seconds(stage):.2f} s, {ours.rate(stage):,.0f}/s",
            f"{theirs:.1f}/s",
            f"{ours.rate(stage) / theirs:,.0f} ×",
        )

    table(
        ["Search", "Ours", "Against", "Ratio"],
        against("Additive grid, CPU kernel", kernel, "additive", authors["additive"]),
        against("The same on Ray", ray, "additive", authors["additive"]),
        against(f"Additive grid, torch on {bench.device}", torch, "additive", authors["additive"]),
        against("Online grid", kernel, "online", authors["online"]),
        [
            "Additive grid by MAE",
            f"{mae.search_seconds():.2f} s",
            "by MSE",
            f"{mae.search_seconds() / kernel.search_seconds():.1f} × slower",
        ],
        [
            "Whole run, inline",
            f"{kernel.seconds:.1f} s",
            f"searches {searches:.1f} s",
            f"{kernel.seconds - searches:.1f} s more",
        ],
    )
    print(
        f"The authors' best batch size: {authors['batch']}. Peak memory of a Ray worker: "
        f"{ray.worker_bytes / 1e9:.2f} GB."
    )
    print(f"First run on a machine: {cold.seconds:.1f} s. Whole run on a local Ray: {ray.seconds:.1f} s.")
    print(f"Seconds by activity: {kernel.summary['seconds']}\n", flush=True)
    for width in ("native", "avx2", "two-lanes"):
        subprocess.run([sys.executable, "-m", "benchmarks.kernel", width], check=True)
    print()
