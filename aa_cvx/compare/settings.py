"""The settings that all comparisons share."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from aa_cvx._util.checks import as_count, as_flag, as_positive
from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import parameter
from aa_cvx.backends.registry import BackendLike


@dataclass(kw_only=True)
class Settings:
    """Their defaults and their checks; `compare_backends` says what each means."""

    accuracies: Sequence[float] = (1e-3, 1e-6, 1e-9)
    repeats: int = 3
    time_limit: float = 5.0
    warm: bool = False
    reference: BackendLike = "projected-gradient"
    n_jobs: int = 2
    isolate: bool = True
    verbose: bool = True

    def __post_init__(self) -> None:
        given: Any = self.accuracies
        listed = [given] if isinstance(given, Real | str) else given
        self.accuracies = sorted({as_positive(a, "Each accuracy") for a in listed}, reverse=True)
        if not self.accuracies or self.accuracies[0] >= 1:
            raise InputError(
                f"{parameter('accuracies')} must be numbers below 1, such as 1e-6, not {listed!r}."
            )
        self.repeats = as_count(self.repeats, "repeats")
        self.time_limit = as_positive(self.time_limit, "time_limit")
        self.warm = as_flag(self.warm, "warm")
        if self.n_jobs != -1:
            self.n_jobs = as_count(self.n_jobs, f"{parameter('n_jobs')}, unless it is -1,")
