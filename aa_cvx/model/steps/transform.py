"""The B-step for new rows, with the archetypes fixed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import warn
from aa_cvx._util.not_certified import NotCertifiedWarning
from aa_cvx._util.threads import single_threaded_blas
from aa_cvx.backends import Backend
from aa_cvx.data import BStep, LocalData, Units, is_dask

# The gap that each row must reach, as a share of the archetypes' variance.
_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Projector:
    """Writes rows as the nearest convex mixes of archetypes, which are in the data's units."""

    archetypes: Floats
    column_scale: Floats
    backend: Backend

    def coefficients(self, source: Any) -> Any:
        """Return the mixes' weights; lazily, for a Dask array."""
        if not is_dask(source):
            return self._solve(source, None, warn)[0]
        k = len(self.archetypes)
        return source.map_blocks(
            self._chunk_coefficients, chunks=(source.chunks[0], (k,)), meta=np.empty((0, k))
        )

    def squared_error(self, source: Any, weights: Floats | None) -> float:
        """Return the weighted mean of the rows' squared distances from their mixes."""
        shares = None if weights is None else weights / weights.sum()
        if not is_dask(source):
            return self._solve(source, shares, warn)[1]
        fitted = self.coefficients(source) @ self.archetypes
        squares = (((source - fitted) / self.column_scale) ** 2).sum(axis=1)
        return float((squares.mean() if shares is None else squares @ shares).compute())

    def _chunk_coefficients(self, chunk: Any) -> Floats:
        import distributed  # Its warn takes a worker's warning to the client.

        return self._solve(chunk, None, distributed.warn)[0]

    def _solve(
        self, source: Any, shares: Floats | None, warn: Callable[..., None]
    ) -> tuple[Floats, float]:
        Z = self.archetypes
        spread = float(np.sqrt(((Z - Z[0]) / self.column_scale).var(axis=0).sum()))
        units = Units(Z.mean(axis=0), self.column_scale, spread or 1.0)
        with single_threaded_blas():
            data = LocalData(source, units, shares, keep=False)
            task = BStep(units.normalize(Z), self.backend, _TOLERANCE, audit=True)
            sums = data.b_step("rows", task)
        if sums.work.failed or not sums.gap <= _TOLERANCE * max(1.0, data.variance):
            warn(
                f"Backend {self.backend.name!r} left {sums.work.failed} of {data.shape[0]} rows "
                f"uncertified, with a mean gap of {sums.gap * units.scale**2:.2g}. Try another.",
                NotCertifiedWarning,
            )
        return data.weights("rows", len(Z)), max(sums.loss, 0.0) * units.scale**2
