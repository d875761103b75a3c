"""The libraries that an install may lack."""

import importlib.util
import sys

from weakl.errors import InputError

REQUIREMENTS = {
    "ray": ("Ray", ["ray[default]>=2.61,<2.62"]),
    "torch": ("torch", ["torch>=2.11"]),
    "distributed": ("Dask", ["cryptography>=43", "distributed>=2025.4"]),
    "mlflow": ("MLflow", ["alembic>=1.13", "mlflow-skinny>=3.1", "sqlalchemy>=2.0"]),
}
"""By module: its name, and what pyproject.toml asks for."""


def is_installed(module: str) -> bool:
    if module in sys.modules:
        return sys.modules[module] is not None
    return importlib.util.find_spec(module) is not None


def require(module: str, purpose: str) -> None:
    if not is_installed(module):
        name, requirements = REQUIREMENTS[module]
        quoted = " ".join(f'"{requirement}"' for requirement in requirements)
        raise InputError(f"{purpose} needs {name}, which is not installed. Add it with: pip install {quoted}")
