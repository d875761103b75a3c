"""Penalised least squares under linear inequalities."""

import numpy as np

from weakl.errors import RunError


def nearest_feasible(normal: np.ndarray, free: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The θ with bounds·θ ≥ 0 that is nearest to the unconstrained solution `free`, in the norm of `normal`."""
    if (bounds @ free >= 0).all():
        return free
    import clarabel
    from scipy import linalg, sparse

    # In whitened coordinates the problem is a projection, however ill-conditioned the normal matrix is.
    lower = np.linalg.cholesky(normal)
    rows = linalg.solve_triangular(lower, bounds.T, lower=True).T
    lengths = np.linalg.norm(rows, axis=1)
    kept = lengths > 0
    slack = (bounds @ free)[kept] / lengths[kept]
    unit = -slack.min()
    # Only directions that some bound sees can help, which keeps the problem small.
    basis, triangle = np.linalg.qr((rows[kept] / lengths[kept, None]).T)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    seen, spread, _ = np.linalg.svd(triangle, full_matrices=False)
    seen = seen[:, spread > 1e-13 * spread[0]]
    size = seen.shape[1]
    cones = [clarabel.NonnegativeConeT(len(slack))]
    identity = sparse.identity(size, format="csc")
    limits = sparse.csc_matrix(-triangle.T @ seen)
    solution = clarabel.DefaultSolver(identity, np.zeros(size), limits, slack / unit, cones, settings).solve()
    if str(solution.status) not in ("Solved", "AlmostSolved"):
        raise RunError(f"the fit under a `shape` did not converge ({solution.status}). Raise that term's penalty.")
    return free + linalg.solve_triangular(lower, unit * basis @ seen @ np.array(solution.x), lower=True, trans="T")
