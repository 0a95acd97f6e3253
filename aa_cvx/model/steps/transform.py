"""The B-step for new rows, with the archetypes fixed. No row's answer depends on another row."""

from collections.abc import Callable
from typing import Any

import numpy as np

from aa_cvx._util.checks import EPSILON, Floats, Indices
from aa_cvx._util.errors import warn
from aa_cvx._util.naming import row_names
from aa_cvx._util.not_certified import NotCertifiedWarning
from aa_cvx._util.threads import single_threaded_blas
from aa_cvx.backends import Backend
from aa_cvx.backends.refine import improve
from aa_cvx.data import LocalData, Rows, Units, is_dask
from aa_cvx.data.block import Block, squared_residuals
from aa_cvx.data.sampling import shortest_half
from aa_cvx.qp.gram import GramQP
from aa_cvx.qp.residuals import ResidualQP, rounding_noise

# Each row's gap is at most this share of the archetypes' thinnest extent, squared. That also fixes
# its coefficients to about this many digits.
_GAP = 1e-8
# Archetypes are affinely dependent if they are this flat, with each column's largest value as one.
_FLAT = 1e-11
# The factor of ‖w‖ that breaks ties. Its square is the bias, and ε over it the noise.
_TIE_BREAK = 1e-7


class Projector:
    """Writes rows as the nearest convex mixes of archetypes, which are in the data's units.

    Where several mixes give the nearest point, it takes the one with the least ‖w‖. `tolerance` is
    a further limit on each row's gap, in the units of the objective.
    """

    def __init__(
        self, archetypes: Floats, column_scale: Floats, backend: Backend, tolerance: float = np.inf
    ) -> None:
        self._backend = backend
        # Subtracting each column's smallest value costs no digits, however far the others are.
        centre = np.take_along_axis(archetypes, np.abs(archetypes).argmin(axis=0)[None], 0)[0]
        extents = np.ptp(archetypes, axis=0)
        scale = float(np.abs(extents / column_scale).max()) or 1.0
        self._units = Units(centre, column_scale, scale, extents)
        self._Z = Z = self._units.normalize(archetypes)
        self._gram = Z @ Z.T

        relative = (archetypes - archetypes[0]) / np.maximum(np.abs(archetypes).max(axis=0), 1e-300)
        axes, lengths, _ = np.linalg.svd(relative - relative.mean(axis=0), full_matrices=False)
        self._whitened = axes[:, lengths > _FLAT]
        rank = self._whitened.shape[1]
        thinnest = np.linalg.svd(Z - Z.mean(axis=0), compute_uv=False)[rank - 1] if rank else 1.0
        self._tolerance = min(_GAP * thinnest**2, tolerance / scale**2)

    def coefficients(self, source: Any) -> Any:
        """Return the mixes' weights; lazily, for a Dask array."""
        return self._for_each_row(source, errors=False)

    def squared_error(self, source: Any, weights: Floats | None) -> float:
        """Return the weighted mean of the rows' squared distances from their mixes."""
        squares = self._for_each_row(source, errors=True)[:, 0]
        mean = squares.mean() if weights is None else squares @ (weights / weights.sum())
        return float(mean) * self._units.scale**2

    def _for_each_row(self, source: Any, errors: bool) -> Any:
        width = 1 if errors else len(self._Z)
        if not is_dask(source):
            return self._solve(source, errors, 0, warn)

        def of_chunk(chunk: Any, block_info: Any) -> Floats:
            import distributed  # Its warn takes a worker's warning to the client.

            first_row = block_info[0]["array-location"][0][0]
            return self._solve(chunk, errors, first_row, distributed.warn)

        chunks = source.chunks[0], (width,)
        return source.map_blocks(of_chunk, chunks=chunks, meta=np.empty((0, width)))

    def _solve(
        self, source: Any, errors: bool, first_row: int, warn: Callable[..., None]
    ) -> Floats:
        result = np.zeros((source.shape[0], 1 if errors else len(self._Z)))

        def solve(block: Block) -> Indices:
            own = result[block.span]
            weights = np.zeros((len(own), len(self._Z))) if errors else own
            failed = []
            for span, rows, qp in block.parts(self._Z, self._gram, self._tolerance):
                improve(self._backend, qp, weights[span], self._tolerance)
                failed.append(self._is_uncertified(rows, qp, weights[span]))
                if errors:
                    own[span, 0] = squared_residuals(rows, weights[span], self._Z)
                elif self._whitened.shape[1] < len(self._Z) - 1:
                    weights[span] = self._least_norm(weights[span])
            return np.flatnonzero(np.concatenate(failed)) + block.first_row

        with single_threaded_blas():
            data = LocalData(source, self._units, keep=False, first_row=first_row)
            self._warn_of(data.join(solve, self._backend.threaded), len(result), warn)
        return result

    def _warn_of(self, failed: Indices, n_rows: int, warn: Callable[..., None]) -> None:
        if len(failed):
            warn(
                f"The coefficients of {len(failed)} of {n_rows} rows are not certified: "
                f"{row_names(failed.tolist())}. Either backend {self._backend.name!r} failed, so "
                "try another, or rounding swamps them, so standardize the columns and refit "
                "without codes for missing data.",
                NotCertifiedWarning,
            )

    def _is_uncertified(self, rows: Rows, qp: GramQP, weights: Floats) -> Any:
        """Mark rows whose gap is open, or whose residual is lost in rounding but not zero."""
        failed = ~(qp.gaps(weights) <= 2 * qp.limits(weights, self._tolerance))
        if isinstance(qp, ResidualQP):
            squares, reach = qp.values(weights), self._gram.diagonal().max() ** 0.5
            lost = rounding_noise(reach, np.sqrt(squares)) > 1e-4 * squares
            scales = np.array([shortest_half(column)[1] for column in self._Z.T])
            allowed = np.maximum(1e-6 * np.where(scales > 0, scales, np.inf), EPSILON**2)
            failed |= lost & (np.abs(weights @ self._Z - rows.dense()) > allowed).any(axis=1)
        return failed

    def _least_norm(self, weights: Floats) -> Floats:
        """Find the mixes with the least ‖w‖ that give the same points."""
        points = np.c_[self._whitened, _TIE_BREAK * np.eye(len(self._Z))]
        targets = np.c_[weights @ self._whitened, np.zeros(weights.shape)]
        even = ResidualQP.of(points, targets).solve_on_support(weights, 0.0, len(points))[0]
        even[even < 1e-11] = 0  # The tie-break's bias puts these on archetypes off the face.
        return even / even.sum(axis=1, keepdims=True)
