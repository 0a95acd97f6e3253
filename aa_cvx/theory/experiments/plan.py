"""What an experiment is given, and what it hands back."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from aa_cvx._util.checks import Floats
from aa_cvx._util.processes import Case, Result, run_each
from aa_cvx.backends import Backend
from aa_cvx.estimator import ArchetypalAnalysis

Size = TypeVar("Size")


@dataclass(frozen=True)
class Plan:
    """How to run the experiments. `quick` trades the paper's sizes for small ones."""

    backend: Backend
    quick: bool = False
    seed: int = 0
    n_jobs: int = 1
    verbose: bool = False

    @property
    def n(self) -> int:
        """The size of a single sample."""
        return self.choose(30_000, quick=3_000)

    def choose(self, full: Size, *, quick: Size) -> Size:
        """Pick the setting for this kind of run."""
        return quick if self.quick else full

    def rng(self, *key: object) -> np.random.Generator:
        """Return the stream for one piece of work, whichever process runs it and whenever."""
        return np.random.default_rng([self.seed, zlib.crc32(" ".join(map(str, key)).encode())])

    def fit(self, X: Floats, k: int = 3, **options: Any) -> ArchetypalAnalysis:
        """Fit with this plan's backend."""
        options.setdefault("random_state", self.seed)
        return ArchetypalAnalysis(k, backend=self.backend, **options).fit(X)

    def each(
        self, function: Callable[[Case], Result], cases: Sequence[Case], label: str
    ) -> list[Result]:
        """Run independent cases on this plan's processes."""
        return run_each(function, cases, self.n_jobs, label if self.verbose else None)


@dataclass(frozen=True)
class Claim:
    """A statement of the paper, what we measured, and whether that passes the stated test.

    `agrees` is None where a quick run is too small to say.
    """

    paper: str
    ours: str
    test: str
    agrees: bool | np.bool_ | None

    @property
    def verdict(self) -> str:
        """The outcome in words."""
        return "not tested" if self.agrees is None else "agrees" if self.agrees else "differs"


@dataclass(frozen=True, eq=False)
class Outcome:
    """An experiment's numbers. A table with a row for each fit has a column ``converged``."""

    method: str
    tables: dict[str, pd.DataFrame]
    claims: list[Claim]

    @property
    def converged(self) -> list[bool]:
        """Whether each fit was certified."""
        return [ok for table in self.tables.values() for ok in table.get("converged", [])]


def point_table(points: Floats, **constants: object) -> pd.DataFrame:
    """Tabulate plane points, with columns that say what they belong to."""
    return pd.DataFrame(constants | {"x": points[:, 0], "y": points[:, 1]})


def span(values: Any, form: str = ".3g") -> str:
    """Write the least and the greatest value."""
    low, high = f"{np.min(values):{form}}", f"{np.max(values):{form}}"
    return low if low == high else f"{low} to {high}"
