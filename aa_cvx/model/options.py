"""The options that define a model. `Model`, `verify`, checkpoints and commands read this table."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from aa_cvx._util.errors import StorageWarning, warn


@dataclass(frozen=True)
class Option:
    """An option's default and kind, and for the command line its help.

    Functions have no flag, and the flag of a "reading" option is among those that read the table.
    """

    default: Any
    kind: Literal["flag", "number", "name", "table", "function", "reading"]
    help: str = ""


OPTIONS = {
    "standardize": Option(
        False, "flag", "give each column the same say, whatever its unit; results keep their units"
    ),
    "alpha": Option(0.0, "number", "the penalty that draws archetypes together (default 0)"),
    "loss": Option(
        "squared",
        "name",
        "squared (default); huber to give far rows less weight; bernoulli for yes/no answers; "
        "poisson for counts",
    ),
    "huber_threshold": Option(None, "number", "the distance where it begins (default: estimated)"),
    "peel": Option(0.0, "number", "leave out this share of the outermost rows"),
    "relax": Option(0.0, "number", "allow the data's hull inflated by 1 + this"),
    "fixed_archetypes": Option(None, "table", "a table of known archetypes, which come first"),
    "archetypoids": Option(False, "flag", "make each archetype an actual row"),
    "constraints": Option(None, "function"),
    "penalty": Option(None, "function"),
    "archetype_rules": Option(None, "function"),
    "coefficient_rules": Option(None, "function"),
    "missing": Option("error", "reading"),
}


def options_among(parameters: dict[str, Any]) -> dict[str, Any]:
    """Pick the model's options that are set to something other than their defaults."""
    return {
        name: value
        for name, value in parameters.items()
        if name in OPTIONS
        and not (type(value) is type(default := OPTIONS[name].default) and value == default)
    }


def warn_of_omitted(
    fitted: Any, options: dict[str, Any], needed: Iterable[str], result: str
) -> None:
    """Warn if a loaded model has lost an option that was code, and `options` lacks it too."""
    if lost := [name for name in needed if name in fitted.omitted_options_ and name not in options]:
        warn(
            f"This model was fitted with {' and '.join(lost)}, but a model file holds no code, so "
            f"{result}. To restore it, call set_params({lost[0]}=...).",
            StorageWarning,
        )
