"""The jobs of `weakl demo`, on simulated load: a sweep, and a small fleet with the default model."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from weakl.data.datasets import simulated_load
from weakl.errors import WeaklWarning
from weakl.job.file import JobFile
from weakl.job.starter import write_starter_job
from weakl.storage.location import Location
from weakl.storage.uri import is_uri, joined

TITLE = "Demo on a SIMULATED fleet, three days ahead, with a faulty meter, a dead one and a new site"
DAYS = 300
SITES = {
    "Harbour": ("coast", 1.0),
    "Lighthouse": ("coast", 0.2),
    "Old Mill": ("coast", 0.4),
    "New Estate": ("hills", 0.1),
    "Quarry": ("hills", 0.05),
    "Summit": ("hills", 0.6),
}
"""Each one's district and size."""


def sweep_job(out: str) -> JobFile:
    """Write the sweep's job and its data to a run folder, to be changed and run again there."""
    folder = Location.of(out)
    if not (file := folder / "demo.toml").is_file():
        (folder / "demo.parquet").write(simulated_load().to_parquet(index=False))
        file.write(Path(__file__).with_name("demo_sweep.toml").read_bytes())
    job, data = (joined(out, name) if is_uri(out) else str(folder / name) for name in ("demo.toml", "demo.parquet"))
    return JobFile.open(job, data=[data])


def demo_job(folder: Path) -> JobFile:
    """Its files are written to the folder."""
    demo_data().to_parquet(folder / "load.parquet", index=False)
    districts = [district for district, _ in SITES.values()]
    pd.DataFrame({"site": list(SITES), "district": districts}).to_csv(folder / "sites.csv", index=False)
    keys = {"country": "FR", "issue_time": "06:00", "ahead": "3d"}
    table = f"fleet.sites='{folder / 'sites.csv'}'"
    with warnings.catch_warnings(action="ignore", category=WeaklWarning):
        write_starter_job([str(folder / "load.parquet")], folder / "job.toml", keys, [table])
    return JobFile("the demo", JobFile.open(folder / "job.toml").content | {"title": TITLE})


def demo_data() -> pd.DataFrame:
    frames = {}
    for seed, (name, (_, size)) in enumerate(SITES.items()):
        frame = simulated_load(DAYS, "1h", seed)
        frames[name] = frame.assign(site=name, load=(size * frame["load"]).round(2))
    frames["Old Mill"] = _with_faults(frames["Old Mill"])
    frames["New Estate"] = frames["New Estate"][-90 * 24 :]
    frames["Quarry"] = frames["Quarry"][: 200 * 24]
    return pd.concat(frames.values(), ignore_index=True)


def _with_faults(frame: pd.DataFrame) -> pd.DataFrame:
    """Spikes all along and, in the test period, a day of zeros, a stuck day and two days without readings."""
    load = frame["load"].to_numpy(copy=True)
    load[np.random.default_rng(0).choice(np.arange(500, len(load)), 25, replace=False)] *= 20
    days = np.arange(len(load)) // 24
    load[days == DAYS - 45] = 0
    load[days == DAYS - 30] = load[days == DAYS - 30][0]
    load[np.isin(days, [DAYS - 12, DAYS - 11])] = np.nan
    return frame.assign(load=load)
