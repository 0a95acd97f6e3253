"""The flags that stand for the library's parameters in its messages."""

from aa_cvx._util.messages import for_command_line
from aa_cvx.model.options import OPTIONS

_OF_THE_MODEL = [name for name, option in OPTIONS.items() if option.kind != "function"]
_OF_SOLVING = ["backend", "backend_only", "raw", "n_init", "max_iter", "tol"]
_OF_SOLVING += ["checkpoint", "cross_check"]
_OF_COMPARING = ["accuracies", "max_rows", "reference", "repeats", "time_limit"]
_NAMED_ALIKE = [*_OF_THE_MODEL, *_OF_SOLVING, *_OF_COMPARING, "arch_coefficients", "names"]

FLAGS = {name: "--" + name.replace("_", "-") for name in _NAMED_ALIKE} | {
    "entry_weight": "--column-weights",
    "isolate=False": "--no-isolation",
    "n_archetypes": "-k",
    "n_folds": "--folds",
    "n_jobs": "--jobs",
    "random_state": "--seed",
    "sample_weight": "--weights",
    "X": "the table",
}


def in_flags(message: object) -> str:
    """Write an error, a warning or a note with flags in place of the parameters that it marks."""
    return for_command_line(message, _as_typed)


def _as_typed(setting: str) -> str:
    """Turn ``max_iter`` into ``--max-iter``, and ``peel=0.02`` into ``--peel 0.02``."""
    name, _, value = setting.partition("=")
    if name not in FLAGS:
        return FLAGS.get(setting, setting)
    if value in ("", "True"):
        return FLAGS[name]
    return FLAGS[name] + " " + value.strip("'")
