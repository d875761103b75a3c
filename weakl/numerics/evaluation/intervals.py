"""Scores of quantile forecasts."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np


def quantile_name(quantile: float) -> str:
    return f"q{100 * quantile:02.10g}"


def quantile_columns(names: Iterable[str]) -> dict[str, float]:
    """The level of each column that holds a quantile, from the lowest up."""
    levels = {name: float(name[1:]) / 100 for name in names if re.fullmatch(r"q\d+(\.\d+)?", name)}
    return dict(sorted(levels.items(), key=lambda pair: pair[1]))


def interval_scores(actual: np.ndarray, quantiles: np.ndarray, levels: Sequence[float]) -> dict[str, Any]:
    """Coverage in percent, width and pinball loss, on the rows that have quantiles."""
    rows = ~np.isnan(actual + quantiles[:, 0])
    actual, quantiles = actual[rows, None], quantiles[rows]
    if not rows.any():
        return {"rows": 0}
    gaps = actual - quantiles
    pinball = np.maximum(np.array(levels) * gaps, (np.array(levels) - 1) * gaps).mean(axis=0)
    pairs = {
        f"{100 * (upper - lower):.10g}": (gaps[:, low], gaps[:, high])
        for low, lower in enumerate(levels)
        for high, upper in enumerate(levels)
        if low < high and (abs(lower + upper - 1) < 1e-9 or len(levels) == 2)
    }
    return {
        "rows": int(rows.sum()),
        "quantiles": list(levels),
        "coverage": {name: 100 * float(((low >= 0) & (high <= 0)).mean()) for name, (low, high) in pairs.items()},
        "width": {name: float((low - high).mean()) for name, (low, high) in pairs.items()},
        "pinball": float(pinball.mean()),
        "pinball_by_quantile": dict(zip(map(quantile_name, levels), pinball.tolist(), strict=True)),
    }


def median_mae(scores: Mapping[str, Any]) -> float | None:
    """The MAE of `q50`, if these `interval_scores` have it."""
    loss = scores.get("pinball_by_quantile", {}).get(quantile_name(0.5))
    return None if loss is None else 2 * loss
