"""``--normalize``, ``--log1p`` and ``--pca``: from the table as it was read to what is fitted."""

import argparse
import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import marked
from aa_cvx._util.naming import component_names, naming
from aa_cvx.cli.model_options import at_least

if TYPE_CHECKING:
    from aa_cvx.files.table import Table
    from aa_cvx.preparation import Preparation

STEPS = ("normalize", "log1p", "pca")
_FLAGS = "--normalize, --log1p or --pca"


def add_preparation_options(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument_group(
        "preparing the table (the steps run in this order)"
    ).add_argument
    add(
        "--normalize",
        "--normalise",
        choices=("sum", "length"),
        help="scale each row to a sum or a length of 1; with --log1p, of 10,000",
    )
    add("--log1p", action="store_const", const=True, help="replace each value x by log(1 + x)")
    add(
        "--pca",
        type=at_least(1),
        metavar="N",
        help="fit the first N principal components, found after any --standardize",
    )


@dataclass(frozen=True, eq=False)
class Prepared:
    """A table at each stage of its preparation. Without one, the three tables are the same.

    Attributes
    ----------
    own, rescaled, fitted : Table
        As it was read; after the steps that keep its columns; and after all the steps.
    given : dict
        The model's options and ``entry_weight`` as the user gave them, for the `own` columns.
    options : dict
        The same for the `fitted` columns.
    """

    preparation: "Preparation | None"
    own: "Table"
    rescaled: "Table"
    fitted: "Table"
    given: dict[str, Any]
    options: dict[str, Any]

    @property
    def notes(self) -> list[str]:
        """The sentence that says where the figures are measured, if the table was prepared."""
        if self.preparation is None:
            return []
        return [f"All figures are measured in the prepared table, in which {self.preparation}."]

    def to_dict(self) -> dict[str, Any]:
        """Return the key that ``--json`` adds."""
        steps = self.preparation
        if steps is None:
            return {}
        return {
            "preparation": {
                "normalize": steps.normalize,
                "log1p": steps.log1p,
                "pca": None if steps.axes is None else len(steps.axes),
                "kept_variance_ratio": steps.kept_variance_ratio,
                "description": str(steps),
            }
        }

    def for_own_rows(self, model: Any) -> Any:
        """Return a fit of the `fitted` table as a model that takes the table's own rows."""
        from aa_cvx.preparation import mean_row, same_mixes

        twin = copy.copy(model)
        if self.preparation is not None:
            X, fixed = self.own.values, self.given.get("fixed_archetypes")
            mean = mean_row(model, X, self.own.weights)
            archetypes = same_mixes(model, model.sparse_arch_coefficients_, X, mean, fixed)
            twin.preparation_ = replace(self.preparation, archetypes=archetypes, mean=mean)
            twin.n_features_in_ = len(self.own.columns)
        return twin


def prepare(
    args: argparse.Namespace,
    table: "Table",
    given: dict[str, Any],
    stored: "Preparation | None" = None,
) -> Prepared:
    """Prepare the table as the flags say, or as a `stored` fit did, and restate the options."""
    if stored is None and not asks_for_steps(args):
        return Prepared(None, table, table, table, given, given)

    from aa_cvx.preparation import Preparation, projected, rescaled, with_components

    require_whole_rows(args.missing)
    if given.get("loss") in ("bernoulli", "poisson"):
        raise InputError(
            f"--loss {given['loss']} is defined on the table's own values, so it cannot go with "
            f"{_FLAGS}. Drop the loss to fit the prepared rows, or those flags to fit the values."
        )
    preparation, options = stored or Preparation(args.normalize, bool(args.log1p)), dict(given)
    with naming(table.columns, table.describe_row):
        fitted = middle = replace(table, values=rescaled(preparation, table.values))
    if args.pca or preparation.axes is not None:
        # These give the table's own columns their say. On components they would mean another thing.
        standardize, weights = options.pop("standardize", False), options.pop("entry_weight", None)
        if stored is None:
            preparation = with_components(
                preparation, middle.values, args.pca, table.weights, standardize, weights
            )
        elif weights is not None or (standardize and not stored.standardize):
            raise InputError(
                "The model's components hold the scales and the weights of its columns, which "
                "cannot change. Drop --standardize and --column-weights."
            )
        scores = projected(preparation, middle.values)
        fitted = replace(table, values=scores, columns=tuple(component_names(scores.shape[1])))
    if "fixed_archetypes" in given:
        points = given["fixed_archetypes"]
        options["fixed_archetypes"] = as_rows(preparation, points, table, "--fixed-archetypes")
    return Prepared(preparation, table, middle, fitted, given, options)


def asks_for_steps(args: argparse.Namespace) -> bool:
    """Tell whether any of the flags was given."""
    return any(vars(args)[step] for step in STEPS)


def as_rows(preparation: "Preparation", points: Any, table: "Table", source: str) -> Any:
    """Prepare points that are given in the table's own columns, as if they were its rows."""
    try:
        with naming(table.columns, lambda row: f"archetype {row + 1}"):
            return preparation.transform(points)
    except InputError as error:
        cause = marked(error).partition(". ")[0]  # The remedies are for the table.
        raise InputError(
            f"{source}: its archetypes are prepared as rows are. {cause}. Correct that file."
        ) from None


def require_whole_rows(missing: str | None) -> None:
    """Refuse the choice of --missing that leaves gaps in the rows."""
    if missing == "model":
        raise InputError(
            f"Only whole rows can be prepared, so --missing model cannot go with {_FLAGS}. Use "
            "--missing drop or --missing mean."
        )
