"""The options that define a model. `Model`, `verify`, checkpoints and commands read this table."""

from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Option:
    """An option's default and kind, and for the command line its help. Functions have no flag."""

    default: Any
    kind: Literal["flag", "number", "name", "table", "function"]
    help: str = ""


OPTIONS = {
    "standardize": Option(
        False, "flag", "give each column the same say, whatever its unit; results keep their units"
    ),
    "alpha": Option(0.0, "number", "the penalty that draws archetypes together (default 0)"),
    "loss": Option("squared", "name", "squared (default), or huber to give far rows less weight"),
    "huber_threshold": Option(None, "number", "the distance where it begins (default: estimated)"),
    "peel": Option(0.0, "number", "leave out this share of the outermost rows"),
    "relax": Option(0.0, "number", "allow the data's hull inflated by 1 + this"),
    "fixed_archetypes": Option(None, "table", "a table of known archetypes, which come first"),
    "archetypoids": Option(False, "flag", "make each archetype an actual row"),
    "constraints": Option(None, "function"),
    "penalty": Option(None, "function"),
}


def options_among(parameters: dict[str, Any]) -> dict[str, Any]:
    """Pick the model's options that are set to something other than their defaults."""
    return {
        name: value
        for name, value in parameters.items()
        if name in OPTIONS
        and not (type(value) is type(default := OPTIONS[name].default) and value == default)
    }
