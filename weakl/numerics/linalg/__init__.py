"""Arrays only: Gram matrices, solves, grid elimination and conjugate gradients."""
