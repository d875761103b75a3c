"""The toy hierarchy of the paper's appendix: two noisy series whose sum is much less noisy.

Usage: python docs/examples/toy_hierarchy.py [PLOT.html]
"""

import sys

import numpy as np
import pandas as pd
from plotly import express

from weakl import GeneralModel, Linear

INPUTS, FITTED, TESTED = 20, 80, 20
SUMMATION = np.array([[1, 1], [1, 0], [0, 1]])
COLUMNS = {name: tuple(f"{name}_{number}" for number in range(INPUTS)) for name in ("first", "second")}
TERMS = {name: Linear(columns, raw=True, penalty=1e-12) for name, columns in COLUMNS.items()}


def errors(random, sigma):
    """Each method's test MSE, summed over the three series."""
    inputs = random.normal(size=(2, FITTED + TESTED, INPUTS))
    shared, own = random.normal(size=(2, FITTED + TESTED))
    bottom = (inputs @ random.normal(size=(2, INPUTS, 1)))[:, :, 0].T + np.column_stack([shared, sigma * own - shared])
    actual = bottom @ SUMMATION.T
    frame = pd.DataFrame(
        np.hstack([*inputs, actual]), columns=[*COLUMNS["first"], *COLUMNS["second"], "total", *COLUMNS]
    )

    def forecast(outputs, **settings):
        return GeneralModel(outputs, intercept=False, **settings).fit(frame[:FITTED]).predict(frame).to_numpy()

    def reconciled(covariance):
        weighted = np.linalg.solve(covariance, SUMMATION)
        return separate @ weighted @ np.linalg.solve(SUMMATION.T @ weighted, SUMMATION.T)

    separate = forecast({"total": TERMS.values(), **TERMS})
    forecasts = {
        "Bottom-up": separate[:, 1:] @ SUMMATION.T,
        "Reconciliation": reconciled(np.eye(3)),
        "MinT": reconciled(np.cov((actual - separate)[:FITTED].T)),
        # WeaKL-BU is the general estimator with the loss matrix Λ·S. The total weighs 1/σ².
        "WeaKL": forecast(TERMS, loss_matrix=np.diag([1 / sigma, 1, 1]) @ SUMMATION) @ SUMMATION.T,
    }
    return {name: ((values - actual)[FITTED:] ** 2).mean(axis=0).sum() for name, values in forecasts.items()}


def experiment(repeats, sigmas=(0.05, 0.2, 0.4, 0.6, 0.8, 1.0)):
    """Every σ sees the same draws."""
    means = [
        pd.DataFrame(errors(np.random.default_rng(seed), sigma) for seed in range(repeats)).mean() for sigma in sigmas
    ]
    return pd.DataFrame(means, pd.Index(sigmas, name="Noise of the sum, σ")).rename_axis(columns="Method")


if __name__ == "__main__":
    table = experiment(repeats=300)
    print(table.round(3))
    figure = express.line(
        table, markers=True, labels={"value": "Test MSE over the three series"}, template="plotly_white"
    )
    figure.write_html(sys.argv[1] if len(sys.argv) > 1 else "toy-hierarchy.html")
