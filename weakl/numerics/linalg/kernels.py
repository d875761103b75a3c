"""All the package's compiled kernels."""

from pathlib import Path

from weakl import compiled
from weakl.numerics.linalg import simd

_TILED = ("numerics.linalg.kernel", "numerics.linalg.ridge_kernel")


def load_all() -> None:
    """So that no later command compiles."""
    package = Path(compiled.__file__).parent
    for file in sorted(package.rglob("*kernel.py")):
        module = ".".join(file.relative_to(package).with_suffix("").parts)
        compiled.load(module, simd.variant() if module in _TILED else "")
