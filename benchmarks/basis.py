"""Building one slot's basis for a model of the default's size: all terms at once, against term by term."""

import timeit

import numpy as np

from benchmarks.harness import table
from weakl import Categorical, Fourier, Linear
from weakl.data.columns import take
from weakl.numerics.terms import as_terms
from weakl.numerics.terms.design import Design

TERMS = as_terms(
    [
        Categorical("day"),
        Fourier("year", modes=20, period=1.0),
        Fourier("year", modes=4, period=1.0, by="day"),
        Fourier(("x0", "year"), modes=2, period={"year": 1.0}),
        *(Fourier(f"x{number}", modes=6, extrapolate="linear") for number in range(10)),
        *(Linear(f"x{number}") for number in range(10, 30)),
        *(Linear(f"x{number}", by="day") for number in range(10, 20)),
    ]
)


def main(bench):
    random = np.random.default_rng(0)
    columns = {name: random.random(3000) for name in TERMS.inputs} | {"day": np.arange(3000.0) % 7}
    design = Design.learn(TERMS, columns)

    def milliseconds(rows):
        chosen = take(columns, slice(rows))

        def by_term():
            return np.hstack([term.matrix(chosen, state) for term, state in zip(TERMS, design.states, strict=True)])

        return [
            1e3 * min(timeit.repeat(work, number=1, repeat=50)) for work in (by_term, lambda: design.matrix(chosen))
        ]

    times = {rows: milliseconds(rows) for rows in (1, 300, 3000)}
    table(
        [f"Rows of {design.width} columns", "Term by term, ms", "At once, ms", "Ratio"],
        *([f"{rows:,}", f"{slow:.2f}", f"{quick:.2f}", f"{slow / quick:.1f}"] for rows, (slow, quick) in times.items()),
    )
