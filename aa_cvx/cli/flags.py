"""Reword the library's advice for the command line, where a parameter is a flag."""

import re

from aa_cvx._util.messages import for_command_line
from aa_cvx.model.options import OPTIONS

_PHRASES = {
    "drop those rows or give them a weight of zero": "leave them out with --skip-rows",
    "give outliers a sample_weight of zero": "leave outliers out with --skip-rows",
    "standardize the columns": "pass --standardize",
    "with arch_coefficients": "with --arch-coefficients",
    "isolate=False": "--no-isolation",
    "loss is 'huber'": "--loss is huber",
    "constraints, penalty or relax": "--relax",
    "another backend": "another --backend",
    "fewer folds": "fewer --folds",
    "Use fewer archetypes": "Use a smaller -k",
    "with standardize.": "with --standardize.",
    "with alpha beside": "with --alpha beside",
    "loss must be": "--loss must be",
    ", or an instance of a Loss or a RowLoss": "",
    "Pass X.toarray(), with NaN at every gap": "Use --missing drop or --missing mean",
}
_SAME_NAME = (
    "max_iter",
    "n_init",
    "tol",
    "backend",
    "accuracies",
    "max_rows",
    "time_limit",
    "arch_coefficients",
    *OPTIONS,
)
_FLAGS = {name: "--" + name.replace("_", "-") for name in _SAME_NAME} | {
    "n_archetypes": "-k",
    "n_folds": "--folds",
    "n_jobs": "--jobs",
    "random_state": "--seed",
    "sample_weight": "--weights",
    "entry_weight": "--column-weights",
    "X": "the table",
}
# These are no ordinary words in a message. Others, such as "loss", count only before "=".
_ALONE = [name for name in _FLAGS if "_" in name or name in ("tol", "peel", "relax", "X")]
# Quotes and brackets hold the user's own names, which stay as they are.
_PARAMETER = re.compile(
    r"""(?<!\w)'[^']*'|\([^()]*\)|(?<![\w./\\-])(?:"""
    rf"""({"|".join(_FLAGS)})=['"]?([\w.+-]*\w)['"]?|({"|".join(_ALONE)})(?![\w/\\:-]|\.\w))"""
)


def in_flags(marked: object) -> str:
    """Turn "raise max_iter" into "raise --max-iter", and "peel=0.02" into "--peel 0.02"."""
    message = for_command_line(marked, _spelled)
    if re.search(r"(?<!\S)--[a-z]|columns are: ", message):  # It was written for the command line.
        return message

    def flag(match: re.Match[str]) -> str:
        if match[1]:
            return _FLAGS[match[1]] + f" {match[2]}" * (match[2] != "True")
        return _FLAGS.get(match[3], match[0])

    message = re.sub(r" \(n_samples=\d+\)", "", message)
    for phrase, wording in _PHRASES.items():
        message = message.replace(phrase, wording)
    return re.sub(r"(^|\. )the table", r"\1The table", _PARAMETER.sub(flag, message))


def _spelled(setting: str) -> str:
    """Write ``name`` or ``name=value`` as it is typed. What has no flag stays as it is."""
    if setting == "isolate=False":
        return "--no-isolation"
    name, _, value = setting.partition("=")
    if name not in _FLAGS:
        return setting
    return _FLAGS[name] if value in ("", "True") else _FLAGS[name] + " " + value.strip("'")
