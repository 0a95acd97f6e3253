"""What an audit found, in numbers and in words."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.description import (
    Block,
    Bullets,
    Details,
    Grid,
    Terms,
    Verdict,
    as_text,
)
from aa_cvx._util.messages import Message, marked, parameter
from aa_cvx._util.naming import archetype_names
from aa_cvx.certify.certificate import FitCertificate

LOOSEST_TOL = 0.5
_WORST_ROWS = 5
# A miss of less than this may come from numbers that were saved with few digits.
_ROUNDING = 1e-3


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Verification(FitCertificate):
    """The certificate of a fit from any tool. Print it for the verdict in words.

    All figures are in the data's units, or the standardised ones. Rows and archetypes count from 0.

    Attributes
    ----------
    ok : bool
        Whether the fit is feasible and no single step can gain more than `threshold`.
    objective, b_gap, a_gaps, threshold, lower_bound, exact, n_redundant, n_filled, names
        As for `FitCertificate`, and so are `share_one_step` and `total_gain`.
    outside_hull : boolean ndarray of shape (k,)
        The archetypes for which no mix of rows was found within `distance_limit`.
    hull_distances : ndarray of shape (k,)
        Each archetype's distance from the nearest mix found, less what the rounding of its digits
        explains; zero for fixed archetypes.
    mismatches : ndarray of shape (k,)
        Its distance from where ``arch_coefficients`` or ``fixed_archetypes`` put it.
    distance_limit : float
        tol × the data's spread, or less if the residuals are far smaller than that spread.
    infeasibility : float
        The size of the most negative weight or of the largest error in a sum of weights.
    violations : ndarray of shape (k,)
        How far each archetype breaks its constraints, as a share of their range over the data.
    feasibility_limit : float
        The limit on those two.
    coefficients : ndarray of shape (n, k)
        Those that were audited: the given ones, or else optimal ones.
    row_gaps : ndarray of shape (n,)
        Each row's part of `b_gap`.
    row_errors : ndarray of shape (n,)
        Each row's squared distance from its mix of archetypes; zero for rows of weight zero.
    unused, repeated : boolean ndarray of shape (k,)
        The archetypes that no row uses, and those that repeat an earlier one.
    notes : tuple of str
        What else may explain the verdict.
    slip : str
        For a refusal, the mistake in handing the fit over that seems to explain it, if any does.
    passing_tol : float or None
        For a refusal, a round `tol` at which the fit is certified; infinity if it needs over 0.5.
    """

    hull_distances: Floats
    mismatches: Floats
    distance_limit: float
    violations: Floats
    feasibility_limit: float
    coefficients: Floats
    row_gaps: Floats
    row_errors: Floats
    unused: NDArray[np.bool_]
    repeated: NDArray[np.bool_] | None = None
    notes: tuple[str, ...] = ()
    slip: str = ""
    passing_tol: float | None = None

    @property
    def outside_hull(self) -> NDArray[np.bool_]:
        """Which archetypes lie outside the data's hull."""
        return ~(self.hull_distances <= self.distance_limit)

    @property
    def is_feasible(self) -> bool:
        """Whether the archetypes and all given weights are allowed."""
        return bool(self._feasibility_ratio <= 1 and np.isfinite(self.objective))

    @property
    def ok(self) -> bool:
        """Whether the fit is certified."""
        return self.is_feasible and self.largest_gain <= self.threshold

    @property
    def worst_archetype(self) -> int:
        """The archetype farthest outside the hull, or else the one with the most to gain."""
        return int((self.hull_distances if self.outside_hull.any() else self.a_gaps).argmax())

    @property
    def worst_rows(self) -> Indices:
        """Up to five rows: those with most to gain if the B-step fails, else the worst fitted."""
        scores = self.row_gaps if self.b_gap > self.threshold else self.row_errors
        worst = np.argsort(-scores, kind="stable")[:_WORST_ROWS]
        return worst[scores[worst] > 0]

    @property
    def _feasibility_ratio(self) -> float:
        distances = np.maximum(self.hull_distances, self.mismatches) / self.distance_limit
        misses = np.append(self.violations, self.infeasibility) / self.feasibility_limit
        return float(np.concatenate([distances, misses]).max())

    def to_dict(self) -> dict[str, Any]:
        """Return the findings as plain values, without those that have one for each row."""
        names = (
            *("ok", "is_feasible", "objective", "lower_bound", "threshold", "b_gap", "a_gaps"),
            *("outside_hull", "hull_distances", "mismatches", "distance_limit", "infeasibility"),
            *("violations", "feasibility_limit", "unused", "worst_archetype", "worst_rows"),
            *("exact", "repeated", "n_filled", "slip", "passing_tol", "total_gain"),
        )
        plain = {name: np.asarray(getattr(self, name)).tolist() for name in names}
        return plain | {"notes": [*map(str, filter(None, (self.slip, *self.notes)))]}

    def describe(
        self, archetype_names: Sequence[str] | None = None, name_row: Callable[[int], str] = str
    ) -> str:
        """Give the verdict, its reasons and a line for each archetype.

        Parameters
        ----------
        archetype_names : sequence of str, optional
            What to call the archetypes. By default their `names`, or else their positions.
        name_row : callable
            From a row's position to what to call it.
        """
        names = [str(name) for name in archetype_names or self.names or range(len(self.a_gaps))]
        return as_text(self._blocks(names, name_row))

    def _blocks(
        self,
        names: list[str] | None = None,
        name_row: Callable[[int], str] = str,
        is_compared: bool = False,
    ) -> list[Block]:
        """If the fit `is_compared`, leave the slip and other starts to that comparison."""
        names = names or archetype_names(len(self.a_gaps), self.names)
        findings: list[Block]
        if self.ok and self.exact:
            findings = [Verdict(self._verdict(), True)]
        elif self.ok:
            verdict = (
                f"{self._headline}: the fit is feasible, and no single step can lower the "
                f"objective by more than {self._share(self.largest_gain)}."
            )
            caveat = "That is blockwise optimality: another start may still do better."
            findings = [Verdict(verdict, True), "" if is_compared else caveat]
        else:
            findings = [Verdict(f"{self._headline}.", False), Bullets([*self._reasons(names)])]
            findings += ["" if is_compared else self.slip, self._tol_advice()]
        return [
            *findings,
            *self._caveats(),
            self._figures(name_row),
            Details(["The rows are counted from 0."]),
            self._archetype_table(names),
            *(Message(f"Note: {marked(note)}") for note in self._notes()),
        ]

    def _figures(self, name_row: Callable[[int], str]) -> Terms:
        k, limit = len(self.a_gaps), self._share(self.threshold)
        figures = {
            "objective": f"{self.objective:.8g}",
            "PCA floor": f"{self.lower_bound:.8g} (no {k} archetypes can do better)",
            "B-step gain": f"{self._share(self.b_gap)} (limit for any step {limit})",
            "sum of gains": f"{self._share(self.total_gain)} (of all steps, each on its own)",
            "weights": f"off the simplex by {self.infeasibility:.2g} "
            f"(limit {self.feasibility_limit:.2g})",
        }
        if worst := ", ".join(map(name_row, self.worst_rows.tolist())):
            kind = "most to gain" if self.b_gap > self.threshold else "farthest from their mixes"
            figures["worst rows"] = f"{worst} ({kind})"
        return Terms(list(figures.items()))

    def _archetype_table(self, names: list[str]) -> Grid:
        at_fault, rows = self.outside_hull | (self.a_gaps > self.threshold), []
        for j, name in enumerate(names):
            remarks = {
                "worst": at_fault[j] and j == self.worst_archetype,
                "unused": self.unused[j],
                "repeated": self.repeated is not None and self.repeated[j],
            }
            remark = ", ".join(word for word, applies in remarks.items() if applies)
            distance, gain = f"{self.hull_distances[j]:.2g}", self._share(self.a_gaps[j])
            rows.append([name, not self.outside_hull[j], distance, gain, remark])
        header = ["archetype", "in hull", "distance", "A-step gain", ""]
        return Grid(header, rows, bold=np.flatnonzero(at_fault).tolist())

    def _tol_advice(self) -> str:
        if self.passing_tol is None:
            return ""
        if self.passing_tol > LOOSEST_TOL:
            return Message(f"It does not pass even with {parameter('tol', LOOSEST_TOL)}.")
        return Message(f"It would pass with {parameter('tol', self.passing_tol)}.")

    def _notes(self) -> list[str]:
        notes = list(self.notes)
        if not self.slip and 1 < self._feasibility_ratio <= _ROUNDING / self.feasibility_limit:
            notes.append(
                "The fit is nearly feasible. If its numbers were rounded, save them with all "
                f"their digits, or raise {parameter('tol')}."
            )
        return notes

    def _reasons(self, names: list[str]) -> Iterator[str]:
        def failing(
            values: Floats, limit: float, finding: str, show: Any = "{:.3g}".format
        ) -> Iterator[str]:
            which = [names[j] for j in np.flatnonzero(~(values <= limit))]
            if which:
                yield (
                    f"Archetype{'s' * (len(which) > 1)} {', '.join(which)}: {finding} "
                    f"{show(values.max())} (limit {show(limit)})."
                )

        limit = self.distance_limit
        yield from failing(self.hull_distances, limit, "outside the data's hull, by up to")
        yield from failing(
            self.mismatches,
            limit,
            "off the place that its weights or its fixed value give, by up to",
        )
        yield from failing(self.violations, self.feasibility_limit, "constraints broken by up to")
        if not np.isfinite(self.objective):
            yield "The penalty is not finite at this fit."
        if not self.infeasibility <= self.feasibility_limit:
            yield (
                f"The weights are infeasible by {self.infeasibility:.3g}: one is negative, a row's "
                "sum is not one, or they break a rule."
            )
        if not self.b_gap <= self.threshold:
            yield f"A B-step (better coefficients) may gain up to {self._share(self.b_gap)}."
        yield from failing(self.a_gaps, self.threshold, "an A-step may gain up to", self._share)

    def __str__(self) -> str:
        return self.describe()

    def __repr__(self) -> str:
        return (
            f"Verification(ok={self.ok}, objective={self.objective:.8g}, b_gap={self.b_gap:.3g}, "
            f"largest a_gap={self.a_gaps.max():.3g}, threshold={self.threshold:.3g}, "
            f"outside_hull={np.flatnonzero(self.outside_hull).tolist()}, "
            f"lower_bound={self.lower_bound:.8g})"
        )
