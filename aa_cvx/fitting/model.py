"""The terms of the model, in normalised units: what a variant changes in the subproblems."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from aa_cvx.fitting.data import Data
from aa_cvx.fitting.huber import default_threshold
from aa_cvx.fitting.hull import Hull
from aa_cvx.fitting.ruled_archetype import RuledArchetype
from aa_cvx.fitting.rules import Rule
from aa_cvx.fitting.settings import Settings
from aa_cvx.fitting.subsamples import spread_rows
from aa_cvx.fitting.working_set import FixedArchetype, WorkingSet
from aa_cvx.qp.checks import Floats

_PROBES = 16


@dataclass(frozen=True, eq=False)
class Model:
    """Settings bound to a data set.

    Attributes
    ----------
    fixed : ndarray of shape (f, d)
        The first f archetypes.
    rules : dict of int to Rule
        For the learned archetypes that have any.
    huber : float or None
        The distance beyond which a row's loss grows linearly.
    """

    settings: Settings
    fixed: Floats
    rules: dict[int, Rule] = field(default_factory=dict)
    huber: float | None = None

    @classmethod
    def of(cls, data: Data, settings: Settings) -> "Model":
        """Take the settings to the data's normalised units, and refuse rules that cannot work."""
        rules, huber = {}, None
        if settings.has_rules:
            probes = data.rows(spread_rows(data, _PROBES)[0]).dense()
            reach = (1 + settings.relax) * float(-data.farthest_rows(1).score[0, 0]) ** 0.5
            for index in range(len(settings.fixed), settings.k):
                rule = Rule(
                    index, settings.constraints, settings.penalty, data.units, probes, reach
                )
                if not rule.is_empty:
                    rule.require_support_from(settings.backend)
                    rules[index] = rule
        if settings.loss == "huber":
            given = settings.huber_threshold
            huber = given / data.units.scale if given else default_threshold(data, settings.k)
        fixed = settings.fixed.reshape(-1, data.shape[1])  # Rotated data has fewer columns.
        return cls(settings, data.units.normalize(fixed), rules, huber)

    @property
    def n_learned(self) -> int:
        """How many archetypes are free to move."""
        return self.settings.k - len(self.fixed)

    def hull(self, data: Data) -> Hull:
        """Return the set in which archetypes must lie."""
        return Hull(data, self.settings.backend, self.settings.relax)

    def with_terms(self, starts: Sequence[WorkingSet], hull: Hull) -> list[WorkingSet]:
        """Turn k plain archetypes into the model's: the first fixed, and others under rules."""
        sets = list(starts)
        for index, point in enumerate(self.fixed):
            plain = sets[index]
            sets[index] = FixedArchetype(plain.index, plain.rows, plain.gram, plain.weights, point)
        for index, rule in self.rules.items():
            sets[index] = RuledArchetype.near(sets[index], rule, hull)
        return sets
