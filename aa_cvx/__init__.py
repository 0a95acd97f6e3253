"""Archetypal analysis with pluggable QP solvers and a certificate for every answer."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aa_cvx.analysis import compare_backends, select_k
    from aa_cvx.analysis.bootstrap import bootstrap
    from aa_cvx.backends import available_backends, register_backend, solve
    from aa_cvx.estimator import ArchetypalAnalysis, load
    from aa_cvx.fitting.stepping import iter_steps
    from aa_cvx.fitting.verify import verify
    from aa_cvx.qp import SimplexQP, a_step, b_step

__version__ = "0.1.0"

__all__ = [
    "ArchetypalAnalysis",
    "SimplexQP",
    "a_step",
    "available_backends",
    "b_step",
    "bootstrap",
    "compare_backends",
    "iter_steps",
    "load",
    "register_backend",
    "select_k",
    "solve",
    "verify",
]

# Names load on first use, so that the command line starts without importing the numerics.
_MODULE_OF = {
    "ArchetypalAnalysis": "estimator",
    "SimplexQP": "qp",
    "a_step": "qp",
    "available_backends": "backends",
    "b_step": "qp",
    "bootstrap": "analysis",
    "compare_backends": "analysis",
    "iter_steps": "fitting.stepping",
    "load": "estimator",
    "register_backend": "backends",
    "select_k": "analysis",
    "solve": "backends",
    "verify": "fitting.verify",
}
_SUBPACKAGES = ("analysis", "backends", "files", "plots", "qp", "theory")


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"aa_cvx.{name}")
    if name in _MODULE_OF:
        return getattr(import_module(f"aa_cvx.{_MODULE_OF[name]}"), name)
    raise AttributeError(f"module 'aa_cvx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES, "__version__"])
