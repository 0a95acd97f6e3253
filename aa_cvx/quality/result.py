"""What `compare_fits` found, in numbers and in words."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.description import Block, Bullets, Described, Grid, Verdict
from aa_cvx._util.messages import Message, marked
from aa_cvx._util.naming import archetype_names
from aa_cvx._util.text import counted, listed, quoted
from aa_cvx.analysis.metric import column_scale
from aa_cvx.certify.certificate import FitCertificate
from aa_cvx.certify.verdict import Verification
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.theory.planar import PlanarOptimum

SEARCH = "search"
# Objectives within this share of each other count as equally good.
_SAME = 1e-4
# An archetype differs if it is this share of the way from its partner to that one's neighbour.
_APART = 0.1
# An archetype is clearly outside the hull if it is this share of a typical residual away.
_CLEARLY_OUTSIDE = 0.01


@dataclass(frozen=True, eq=False)
class ComparedFit:
    """One of the fits that were compared.

    Attributes
    ----------
    archetypes : ndarray of shape (k, d)
        As they were given.
    verification : Verification
        What `verify` found.
    descent : ArchetypalAnalysis
        The model that a descent from those archetypes reached.
    """

    archetypes: Floats
    verification: Verification
    descent: ArchetypalAnalysis


@dataclass(frozen=True, eq=False, repr=False)
class FitComparison(Described):
    """How good some fits are. Print it for the answer in words.

    Attributes
    ----------
    fits : dict of ComparedFit
        By name, as they were given.
    search : ArchetypalAnalysis
        What the fresh search reached.
    lower_bound : float
        The best proved floor: that of `planar`, or else the PCA floor. It is −∞ under penalties or
        rules of your own, which may add a negative term.
    planar : PlanarOptimum or None
        The plain model's optimum in the units of the objective, if the rows lie in a plane.
    """

    fits: dict[str, ComparedFit]
    search: ArchetypalAnalysis
    lower_bound: float
    planar: PlanarOptimum | None = None

    @property
    def best(self) -> ArchetypalAnalysis:
        """The model with the lowest objective, among the search and the descents."""
        models = [self.search, *(fit.descent for fit in self.fits.values())]
        return min(models, key=lambda model: model.objective_)

    @property
    def is_global(self) -> bool:
        """Whether `best` is proved to be within 0.01% of the global optimum, or is exact."""
        gap = self.best.objective_ - self.lower_bound
        is_exact = self.best.certificate_.exact and np.isfinite(gap)
        return bool(is_exact or gap <= _SAME * self.best.objective_)

    def partners(self, name: str) -> Indices:
        """Pair a fit's archetypes with those of `best`, and return each one's partner."""
        scale = column_scale(self.best)
        squares = cdist(self.fits[name].archetypes / scale, self.best.archetypes_ / scale) ** 2
        return linear_sum_assignment(squares)[1]

    def differing(self, name: str) -> Indices:
        """Return the positions of a fit's archetypes that `best` has elsewhere.

        They are farther from their partners than 10% of the way to the partner's nearest neighbour.
        """
        scale = column_scale(self.best)
        partners = self.best.archetypes_[self.partners(name)] / scale
        moves = np.linalg.norm(self.fits[name].archetypes / scale - partners, axis=1)
        between = cdist(partners, partners)
        nearest = between.min(axis=1, where=between > 0, initial=np.inf)
        nearest[np.isinf(nearest)] = abs(self.best.objective_) ** 0.5  # There is no neighbour.
        return np.flatnonzero(moves > _APART * nearest)

    def to_frame(self) -> Any:
        """Return a row for each fit, from the best to the worst, and a last one for the search.

        Returns
        -------
        pandas.DataFrame
            By name: ``objective``, ``certified``, ``after_descent`` and ``excess``. A fit that
            breaks the model's limits may have a negative excess, and comes after the others.
        """
        import pandas as pd

        return pd.DataFrame.from_dict(self._rows(), orient="index").rename_axis("fit")

    def to_dict(self) -> dict[str, Any]:
        """Return the findings as plain values."""
        rows = self._rows()
        for name in self.fits:
            rows[name]["differing"] = self.differing(name).tolist()
        best = {"best_objective": self.best.objective_, "lower_bound": self.lower_bound}
        return best | {"is_global": self.is_global, "fits": rows}

    def standings(self) -> dict[str, str]:
        """Return a few words on each fit, from the best to the worst."""
        return {
            name: self._height(self._excess(self.fits[name].verification))
            if self._is_allowed(name)
            else "not allowed by the model"
            for name in self._ranked()
        }

    def _rows(self) -> dict[str, dict[str, Any]]:
        audits = {
            name: (self.fits[name].verification, self.fits[name].descent) for name in self._ranked()
        }
        return {
            name: {
                "objective": found.objective,
                "certified": found.ok,
                "after_descent": descent.objective_,
                "excess": self._excess(found),
            }
            for name, (found, descent) in (
                audits | {SEARCH: (self.search.certificate_, self.search)}
            ).items()
        }

    def _ranked(self) -> list[str]:
        def rank(name: str) -> tuple[bool, float, bool, float]:
            found = self.fits[name].verification
            excess = max(self._excess(found), _SAME)  # Among equals, a certified fit comes first.
            return not self._is_allowed(name), excess, not found.ok, found.objective

        return sorted(self.fits, key=rank)

    def _excess(self, found: FitCertificate) -> float:
        best = self.best
        if best.certificate_.exact or not best.objective_:  # Its objective is rounding alone.
            is_as_good = found.exact or found.objective <= best.objective_
            return 0.0 if is_as_good else np.inf
        return (found.objective - best.objective_) / abs(best.objective_)

    def _is_allowed(self, name: str) -> bool:
        """Say whether a fit is feasible, or too nearly so for its objective to gain by it."""
        found = self.fits[name].verification
        distance = np.maximum(found.hull_distances, found.mismatches).max()
        is_near = distance <= _CLEARLY_OUTSIDE * abs(found.objective) ** 0.5
        is_near &= max(found.violations.max(), found.infeasibility) <= _CLEARLY_OUTSIDE
        return found.is_feasible or bool(is_near and self._excess(found) >= -_SAME)

    def _blocks(self) -> list[Block]:
        names, rows = self._ranked(), self._rows()
        cells = [
            [
                name,
                f"{row['objective']:.7g}",
                _percent(row["excess"]),
                row["certified"],
                f"{row['after_descent']:.7g}",
                listed(self._differing_names(name)) if name in self.fits else "",
            ]
            for name, row in rows.items()
        ]
        header = [
            "fit",
            "objective",
            "above the best",
            "certified",
            "after a descent",
            "differs in",
        ]
        caption = (
            "A fit is certified if no single step improves it. The last column names those of its "
            "archetypes that the best fit has elsewhere."
        )
        verdict, standings = self._verdict(names), self.standings()
        slips = {name: self.fits[name].verification.slip for name in names}
        remarks = [f"{quoted(name)} is {standings[name]}. {self._remark(name)}" for name in names]
        return [
            verdict,
            Bullets([*map(str.strip, remarks)]) if len(names) > 1 else self._remark(names[0]),
            *(Message(f"{quoted(name)}: {marked(slip)}") for name, slip in slips.items() if slip),
            self._floor(is_said=verdict.ok is True),
            Grid(header, cells, caption),
        ]

    def _differing_names(self, name: str) -> list[str]:
        names = archetype_names(len(self.best.archetypes_), self.fits[name].verification.names)
        return [names[position] for position in self.differing(name)]

    @property
    def _standard(self) -> str:
        return "the global optimum" if self.is_global else "the best fit found"

    def _verdict(self, names: list[str]) -> Verdict:
        first = names[0]
        if not self._is_allowed(first):
            subject = f"{quoted(first)} is not" if len(names) == 1 else "None of these is"
            return Verdict(f"{subject} a fit that the model allows.", False)
        excess = self._excess(self.fits[first].verification)
        if excess > _SAME:
            subject = (
                quoted(first) if len(names) == 1 else f"{quoted(first)} is the best of these, and"
            )
            return Verdict(f"{subject} is {self._height(excess)}.", None)
        good = [
            name
            for name in names
            if self._is_allowed(name) and self._excess(self.fits[name].verification) <= _SAME
        ]
        subject = f"{listed([*map(quoted, good)])} {'is' if len(good) == 1 else 'are'}"
        if not self.is_global:
            return Verdict(f"{subject} as good as any fit that was found.", True)
        if self.best.certificate_.exact:
            return Verdict(f"{subject} the global optimum, to within rounding.", True)
        gap = max(abs(self.fits[n].verification.objective / self.lower_bound - 1) for n in good)
        return Verdict(f"{subject} the global optimum, to within {_rounded_up(gap)}.", True)

    def _height(self, excess: float) -> str:
        if np.isinf(excess):
            return "not exact, though an exact fit exists"
        if excess <= _SAME:
            return "as good as the best"
        return f"{_percent(excess)} above {self._standard}"

    def _floor(self, is_said: bool) -> str:
        if self.is_global and is_said:
            return ""
        best, k = self.best.objective_, counted(len(self.best.archetypes_), "archetype")
        if self.is_global and self.best.certificate_.exact:
            return f"The table can be fitted exactly with {k}."
        if self.is_global:
            gap = _rounded_up(1 - self.lower_bound / best)
            return f"It is proved that {best:.7g} is the global optimum for {k}, to within {gap}."
        found = f"The search and the descents reach {best:.7g}. A better fit may exist"
        if self.lower_bound <= 0:
            return f"{found}, since no useful floor is known."
        floor = f"{found}, but none below {self.lower_bound:.7g}."
        return f"{floor} {self.planar.obstacle}".strip() if self.planar else floor

    def _remark(self, name: str) -> str:
        """Say what lies behind a fit's standing."""
        found, descent = self.fits[name].verification, self.fits[name].descent
        if not self._is_allowed(name):
            fault = "lies outside the data's hull" if found.outside_hull.any() else "is infeasible"
            return f"It {fault}, so its objective does not count."
        if self._excess(found) <= _SAME:
            return (
                ""
                if found.ok
                else "It is not certified, but its objective is within 0.01% of the best."
            )
        if self._excess(descent.certificate_) <= _SAME:
            return "A descent from it reaches the best."
        if found.ok:
            return "It is certified, but only as a local optimum, so it needs another start."
        if descent.converged_:
            return "A descent from it ends in a poorer optimum, so it needs another start."
        return "A descent from it did not finish."


def _percent(share: float) -> str:
    if np.isinf(share):
        return "inf"
    return f"{share:z,.2%}" if share < 10 else f"{share:,.0%}"


def _rounded_up(share: float) -> str:
    """Write a bound as a percentage with one digit, which is never below it."""
    percent = 100 * max(share, 1e-8)
    unit = 10 ** np.floor(np.log10(percent))
    return np.format_float_positional(np.ceil(percent / unit) * unit, 1, fractional=False) + "%"
