"""Independent tasks, in worker processes if asked. The results never depend on how many."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import TypeVar

from joblib import Parallel, delayed
from tqdm import tqdm

from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import parameter

Case = TypeVar("Case")
Result = TypeVar("Result")


def run_each(
    function: Callable[[Case], Result], cases: Sequence[Case], n_jobs: int | None, label: str | None
) -> list[Result]:
    """Return function(case) for each case, in order. A label turns on a progress bar."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(
            f"{parameter('n_jobs')} must be a number of workers, or -1 for all cores, but is "
            f"{n_jobs!r}."
        )
    results = Parallel(n_jobs, return_as="generator")(delayed(function)(case) for case in cases)
    return list(tqdm(results, label, len(cases), unit=" fits", disable=label is None))
