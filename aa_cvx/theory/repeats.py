"""Independent repeats of an experiment, spread over processes."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from joblib import Parallel, delayed
from tqdm import tqdm

Case = TypeVar("Case")
Result = TypeVar("Result")


def run_each(
    function: Callable[[Case], Result], cases: Sequence[Case], n_jobs: int, label: str | None
) -> list[Result]:
    """Return function(case) for each case, in order. A label turns on a progress bar."""
    results = Parallel(n_jobs, return_as="generator")(delayed(function)(case) for case in cases)
    return list(tqdm(results, desc=label, total=len(cases), disable=label is None, mininterval=1))
