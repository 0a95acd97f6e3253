"""What is minimised, before there is any data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats, as_count, as_flag, as_floats, as_non_negative
from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import parameter, worded
from aa_cvx.model.entry_losses import Loss
from aa_cvx.model.hull import FixedArchetypes, Hull
from aa_cvx.model.loss_checks import require_points_in_domain
from aa_cvx.model.losses import RowLoss, as_loss
from aa_cvx.model.options import OPTIONS
from aa_cvx.model.rules import RULE_OPTIONS, Rules
from aa_cvx.model.variance import VariancePenalty
from aa_cvx.qp.steps import as_archetypes


@dataclass(frozen=True, eq=False)
class Model:
    """loss(X, WZ) + variance(Z) + the rules' penalties, over W on the simplex and Z in the hull.

    Its terms are in the data's units. `peel` is the share of the outermost rows that are left out,
    and `options` holds what the model was made from, for checkpoints to compare.
    """

    k: int
    loss: RowLoss | Loss
    variance: VariancePenalty
    hull: Hull
    rules: Rules
    fixed: FixedArchetypes
    standardize: bool
    peel: float
    allows_gaps: bool
    options: dict[str, Any]

    @classmethod
    def of(cls, n_archetypes: Any, n_columns: int, **given: Any) -> "Model":
        """Build the terms from the options in `OPTIONS`, and refuse bad ones."""
        if unknown := given.keys() - OPTIONS.keys():
            raise TypeError(f"{unknown.pop()!r} is not among the options: {', '.join(OPTIONS)}.")
        k = as_count(n_archetypes, "n_archetypes")
        options = {name: _checked(name, given, k, n_columns) for name in OPTIONS}
        loss = as_loss(options["loss"], options["huber_threshold"])
        hull = Hull(options["relax"], rows_only=options["archetypoids"])
        rules = Rules(*(options[name] for name in RULE_OPTIONS))
        fixed = FixedArchetypes(options["fixed_archetypes"])
        _refuse_conflicts(options, loss, rules)
        if rules.archetype_rules and len(fixed) == k:
            raise InputError(
                "Every archetype is fixed, so archetype_rules could change nothing. Drop the "
                "rules, or raise n_archetypes."
            )
        if isinstance(loss, Loss):
            hull = Hull.within(loss.domain, loss.margin, hull.relax)
            require_points_in_domain(loss, fixed.points, "fixed_archetypes")
        return cls(
            k=k,
            loss=loss,
            variance=VariancePenalty(options["alpha"], k),
            hull=hull,
            rules=rules,
            fixed=fixed,
            standardize=options["standardize"],
            peel=options["peel"],
            allows_gaps=options["missing"] == "model",
            options=options,
        )


def _refuse_conflicts(options: dict[str, Any], loss: RowLoss | Loss, rules: Rules) -> None:
    if not (isinstance(options["missing"], str) and options["missing"] in ("error", "model")):
        raise InputError(f"missing must be 'error' or 'model', but is {options['missing']!r}.")
    if options["archetypoids"] and (rules or options["relax"] or isinstance(loss, Loss)):
        others = worded("constraints, penalty or relax, with other rules,", "--relax")
        raise InputError(
            f"Archetypoids are rows of {parameter('X')}, so they cannot go with {others} "
            "or with a likelihood. Drop one or the other."
        )
    if options["standardize"] and isinstance(loss, Loss):
        raise InputError(
            f"The {type(loss).__name__} loss is defined on the data's own values, so it cannot go "
            f"with {parameter('standardize')}. Drop that; {parameter('entry_weight')} can give "
            "columns more or less say."
        )
    if options["peel"] > 0.5:
        raise InputError(
            f"{parameter('peel')} is the share of the rows to leave out, from 0 up to 0.5, but is "
            f"{options['peel']:g}. For the outermost 2%, use {parameter('peel', 0.02)}."
        )


def _checked(name: str, given: dict[str, Any], k: int, n_columns: int) -> Any:
    option = OPTIONS[name]
    value = given.get(name, option.default)
    if option.kind == "table":
        return _as_points(value, name, k, n_columns)
    if option.kind == "flag":
        return as_flag(value, name)
    if option.kind == "number" and value is not option.default:
        return as_non_negative(value, name)
    return value


def _as_points(table: Any, name: str, k: int, n_columns: int) -> Floats:
    if table is None:
        return np.empty((0, n_columns))
    points = as_archetypes(np.atleast_2d(as_floats(table, name)), n_columns, name)
    if len(points) > k:
        raise InputError(
            f"{parameter(name)} has {len(points)} rows, but {parameter('n_archetypes')} is {k} and "
            "counts them too. Raise it."
        )
    return points
