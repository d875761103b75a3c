"""Preconditioned conjugate gradients on many systems at once. Works on arrays and on tensors."""

from collections.abc import Callable

from weakl.numerics.linalg.blocks import Array

Operator = Callable[[Array], Array]
CHECK_EVERY = 10
"""Reading the residuals stalls a GPU, so it is not done at every step."""


def conjugate_gradients(
    multiply: Operator, precondition: Operator, sides: Array, tolerance: float, most_steps: int
) -> tuple[Array, Array]:
    """Solve multiply(x) = sides, for `sides` of shape (blocks, width, systems). Returns x, and which converged.

    A system has converged once its preconditioned residual is `tolerance` times its first, and then stays as it is:
    its answer does not depend on the others in the batch.
    """

    def dot(left: Array, right: Array) -> Array:
        return (left * right).sum(0).sum(0)

    solution = sides * 0
    residual = sides + 0
    direction = precondition(residual)
    size = dot(residual, direction)
    goal = size * tolerance**2
    for step in range(most_steps):
        active = size > goal
        if step % CHECK_EVERY == 0 and not active.any():
            break
        product = multiply(direction)
        length = active * size / (dot(direction, product) + ~active)
        solution += length * direction
        residual -= length * product
        preconditioned = precondition(residual)
        previous = size
        size = dot(residual, preconditioned)
        direction *= active * size / (previous + ~active)
        direction += preconditioned
    return solution, size <= goal
