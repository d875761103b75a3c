"""The job of `weakl demo`, on simulated load."""

from typing import Any

TITLE = "Demo on SIMULATED half-hourly load, with a break in the test period"


def demo_job() -> dict[str, Any]:
    smooth = {"kind": "fourier", "modes": 6, "penalty": {"from": 1e-7, "to": 1e2, "count": 19}}
    drift = {"modes": 3, "penalty": {"from": 1e-7, "to": 1e3, "count": 11}}
    return {
        "title": TITLE,
        "data": {"time": "time", "target": "load"},
        "periods": {
            "train": ["2021-01-08", "2023-01-01"],
            "validation": ["2023-01-01", "2023-08-01"],
            "test": ["2023-08-01", "2024-01-01"],
        },
        "features": {
            "load_7d": {"kind": "lag", "column": "load", "lag": "7d"},
            "smoothed": {"kind": "smooth", "column": "temperature", "half_life": "12h"},
            "weekday": {"kind": "weekday"},
            "season": {"kind": "time_of_year"},
        },
        "terms": {
            "weekday": {"kind": "categorical"},
            "temperature": smooth,
            "smoothed": {**smooth, "penalty": {"from": 1e-7, "to": 1e2, "count": 19, "off": True}},
            "season": {**smooth, "period": 1.0},
            "load_7d": {"kind": "linear", "penalty": [1e-4, 1e-2, 1, "off"]},
        },
        "search": {"strategy": "grid"},
        "online": {"window": "180d", "period": "720d", "terms": {"level": drift, "temperature": drift}},
        "intervals": {},
    }
