"""Fits along a sequence of penalties, each started from the one before."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aa_cvx._util.checks import Floats, as_floats, as_non_negative
from aa_cvx._util.errors import InputError
from aa_cvx.backends.registry import BackendLike
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.theory.metrics import variance

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class AlphaPath:
    """The fits for m values of α, in the order given.

    Attributes
    ----------
    alphas : ndarray of shape (m,)
        The weights α of the variance penalty.
    archetypes : ndarray of shape (m, k, d)
        The archetypes of each fit.
    objective : ndarray of shape (m,)
        F²_α, which is ``loss + alphas * variance``.
    variance : ndarray of shape (m,)
        The archetypes' variance V(A).
    converged : ndarray of shape (m,)
        Whether each fit is certified.
    """

    alphas: Floats
    archetypes: Floats
    objective: Floats
    variance: Floats
    converged: NDArray[np.bool_]

    @property
    def loss(self) -> Floats:
        """The mean squared distance from the data to the archetypes' hull, of shape (m,)."""
        return self.objective - self.alphas * self.variance

    def to_frame(self) -> pd.DataFrame:
        """Return a table with a row for each α."""
        import pandas as pd

        columns = ("objective", "loss", "variance", "converged")
        return pd.DataFrame({"alpha": self.alphas} | {c: getattr(self, c) for c in columns})

    def __repr__(self) -> str:
        return self.to_frame().to_string(index=False)


def alpha_path(
    X: Any,
    n_archetypes: int,
    alphas: ArrayLike,
    *,
    backend: BackendLike = "active-set",
    n_init: int | str = "auto",
    random_state: Any = None,
    sample_weight: ArrayLike | None = None,
) -> AlphaPath:
    """Minimise (1/n) Σ d²(x_i, co(A)) + α·V(A) for each α, with warm starts.

    The smallest α is fitted from several starts. Each larger one starts from the archetypes
    before it, so the path follows one local minimum as it shrinks.

    Parameters
    ----------
    X : array-like of shape (n, d)
        The data, with a sample in each row.
    n_archetypes : int
        The number k of archetypes.
    alphas : array-like of shape (m,)
        In any order.
    backend, n_init, random_state
        As for `ArchetypalAnalysis`.
    sample_weight : array-like of shape (n,), optional
        The rows' weights, as for `ArchetypalAnalysis.fit`.

    Returns
    -------
    AlphaPath
    """
    alphas = np.array(as_floats(alphas, "alphas"))
    if alphas.ndim != 1 or not alphas.size:
        raise InputError(f"alphas must be a list of one or more numbers, not {alphas.tolist()}.")
    for alpha in alphas.tolist():
        as_non_negative(alpha, "Each of alphas")

    model = ArchetypalAnalysis(
        n_archetypes, backend=backend, n_init=n_init, random_state=random_state
    )
    fits = {}
    for alpha in np.unique(alphas):
        model.set_params(alpha=alpha).fit(X, sample_weight=sample_weight)
        fits[alpha] = (
            model.archetypes_,
            model.objective_,
            variance(model.archetypes_),
            model.converged_,
        )
        model.set_params(init=model.archetypes_, n_init="auto")
    return AlphaPath(alphas, *map(np.array, zip(*(fits[alpha] for alpha in alphas), strict=True)))
