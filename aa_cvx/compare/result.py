"""The result of a comparison, and its exports."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, fields
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from aa_cvx._util.atomic import PathLike, atomic_folder, atomic_write
from aa_cvx._util.checks import as_positive
from aa_cvx._util.description import Block, Bullets, Described, Heading, Terms, Verdict
from aa_cvx._util.errors import InputError
from aa_cvx._util.text import counted
from aa_cvx.compare import problem_set, stored, summary
from aa_cvx.compare.problem_set import ProblemSet
from aa_cvx.compare.ranking import (
    Standing,
    accuracies_of,
    accuracy_text,
    advise,
    advise_for_rules,
    choose,
    rank,
    rows_at,
)
from aa_cvx.compare.rows import FitRow, SolveRow
from aa_cvx.qp import SimplexQP

if TYPE_CHECKING:
    import pandas as pd

TableName = Literal[
    "rows",
    "scaling",
    "fits",
    "ranking",
    "ranking_by_solver_time",
    "warm",
    "ranking_by_accuracy",
    "raw_fits",
]
_TABLES: dict[str, type] = {
    "rows": SolveRow,
    "scaling": SolveRow,
    "fits": FitRow,
    "ranking": Standing,
    "ranking_by_solver_time": Standing,
    "warm": SolveRow,
    "ranking_by_accuracy": Standing,
    "raw_fits": FitRow,
}
_SAVED_TABLES: tuple[TableName, ...] = (
    "rows",
    "ranking",
    "ranking_by_accuracy",
    "fits",
    "raw_fits",
    "scaling",
    "warm",
)
SAVED_FILES = (stored.FILE_NAME, problem_set.FILE_NAME, *(f"{name}.csv" for name in _SAVED_TABLES))


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Described):
    """What each backend did with the same problems. Printing it gives the summary.

    Attributes
    ----------
    description : str
        Where the problems came from.
    rows : tuple of SolveRow
        One for each backend, problem and accuracy.
    scaling : tuple of SolveRow
        Both steps at growing n. These play no part in the ranking.
    fits : tuple of FitRow
        One whole fit for each backend, with our polishing and retries, if fits were run.
    time_limit : float
        The seconds that one solve was allowed.
    reference : str
        The backend that the differences are measured from.
    environment : dict of str to str
        The date, the hardware and the versions.
    warm : tuple of SolveRow
        The rows again, from warm starts, if they were asked for. They play no part in the ranking.
    cvxpy_backends : tuple of str
        The backends that go through CVXPY, and so can fit under rules.
    raw_fits : tuple of FitRow
        The same fits with ``raw=True``, which uses the backend's answers as they come.
    """

    description: str
    rows: tuple[SolveRow, ...]
    scaling: tuple[SolveRow, ...]
    fits: tuple[FitRow, ...]
    time_limit: float
    reference: str
    environment: dict[str, str]
    warm: tuple[SolveRow, ...] = ()
    cvxpy_backends: tuple[str, ...] = ()
    _posed: ProblemSet | None = None
    raw_fits: tuple[FitRow, ...] = ()

    @property
    def problems(self) -> dict[str, SimplexQP]:
        """The QPs behind `rows`, by name. Results that were stored without them have none."""
        return {p.name: p.qp for p in self._posed.ranked} if self._posed else {}

    def ranking_at(self, accuracy: float) -> tuple[Standing, ...]:
        """Rank the backends at one of the comparison's accuracies.

        Fewer failures come first, then fewer near misses, then the smaller worst failure, and then
        the shorter time.
        """
        accuracies = accuracies_of(self.rows)
        own = [a for a in accuracies if math.isclose(a, as_positive(accuracy, "accuracy"))]
        if not own:
            raise InputError(
                f"This comparison has no accuracy {accuracy!r}. Choose from "
                f"{', '.join(map(accuracy_text, accuracies))}."
            )
        return rank(rows_at(self.rows, own[0]), self.time_limit)

    def best_at(self, accuracy: float) -> str | None:
        """Name the first in `ranking_at` with a certified answer and no failure in `fits`."""
        return choose(self.ranking_at(accuracy), self._eligible)

    @property
    def ranking_by_accuracy(self) -> tuple[Standing, ...]:
        """The rankings at each accuracy, one after another and the loosest first."""
        return tuple(s for accuracy in accuracies_of(self.rows) for s in self.ranking_at(accuracy))

    @property
    def ranking(self) -> tuple[Standing, ...]:
        """As `ranking_at`, over all the accuracies together."""
        return rank(self.rows, self.time_limit)

    @property
    def ranking_by_solver_time(self) -> tuple[Standing, ...]:
        """As `ranking`, with the time inside the solver in place of the whole time."""
        return rank(self.rows, self.time_limit, "solver_time")

    @property
    def best(self) -> str | None:
        """As `best_at`, over all the accuracies together."""
        return choose(self.ranking, self._eligible)

    @property
    def best_cvxpy(self) -> str | None:
        """As `best`, among the CVXPY solvers. A fit under rules needs one of those."""
        return choose(self.ranking, self._eligible & set(self.cvxpy_backends))

    @property
    def recommendation(self) -> str:
        """Which backend to use at each accuracy and why, and which CVXPY solver is the best."""
        sentences = [advise(self.rows, self.time_limit, self._eligible)]
        chosen = {self.best, *map(self.best_at, accuracies_of(self.rows))}
        sentences += [
            f"But {fit.backend} finished a certified fit only with our help."
            for fit in self.raw_fits
            if fit.backend in chosen and fit.status not in ("certified", "unfinished")
        ]
        if self.cvxpy_backends and self.best is not None:
            cvxpy = self._eligible & set(self.cvxpy_backends)
            sentences.append(advise_for_rules(self.rows, self.time_limit, cvxpy))
        return " ".join(sentences)

    @property
    def _eligible(self) -> set[str]:
        """The backends that may be recommended, since no assisted fit of theirs failed."""
        failed = {fit.backend for fit in self.fits if not fit.certified}
        return {row.backend for row in self.rows} - failed

    def to_frame(self, table: TableName = "rows") -> pd.DataFrame:
        """Return the attribute of this name as a table.

        The tables are "rows", "warm", "scaling", "fits", "raw_fits", "ranking",
        "ranking_by_accuracy" and "ranking_by_solver_time".
        """
        import pandas as pd

        columns, rows = self._table(table)
        return pd.DataFrame(rows, columns=list(columns))

    def to_csv(self, path: PathLike, table: TableName = "rows") -> None:
        """Write one table. Each line ends with the time limit, the hardware and the versions."""
        from aa_cvx.files.writer import write_csv

        columns, rows = self._table(table)
        context = {"time_limit": self.time_limit, "reference": self.reference, **self.environment}
        lines = [(*row, *context.values()) for row in rows]
        write_csv(path, [*columns, *context], lines)

    def to_dict(self) -> dict[str, Any]:
        """Return all but the problems as plain values, with None in place of NaN and infinity."""

        def records(name: str) -> list[dict[str, Any]]:
            columns, rows = self._table(name)
            return [dict(zip(columns, map(_finite, row), strict=True)) for row in rows]

        heading = ("description", "best", "best_cvxpy", "recommendation", "time_limit", "reference")
        return {
            "version": stored.VERSION,
            **{name: getattr(self, name) for name in heading},
            "environment": dict(self.environment),
            "cvxpy_backends": list(self.cvxpy_backends),
            **{name: records(name) for name in _TABLES},
        }

    def to_json(self, path: PathLike) -> None:
        """Write `to_dict` as strict JSON."""
        with atomic_write(path) as file:
            file.write(json.dumps(self.to_dict(), indent=1, allow_nan=False).encode())

    def save(self, folder: PathLike) -> None:
        """Write the JSON, the tables as CSV and the problems to a folder, all or none of them.

        The problems hold the rows of the table that they were recorded from.
        """
        with atomic_folder(folder) as draft:
            self.to_json(draft / stored.FILE_NAME)
            for table in _SAVED_TABLES:
                self.to_csv(draft / f"{table}.csv", table)
            if self._posed:
                self._posed.write(draft / problem_set.FILE_NAME)

    @classmethod
    def load(cls, path: PathLike) -> Comparison:
        """Read a comparison that this or any earlier aa-cvx stored. No code in it is run.

        Parameters
        ----------
        path : path
            A folder that `save` or ``--out`` wrote, or a file that `to_json` wrote. Only a folder
            has the problems.

        Raises
        ------
        InputError
            If a file is damaged, too large for this machine, or from a newer aa-cvx.
        """
        path = Path(path)
        results = stored.read_results(path / stored.FILE_NAME if path.is_dir() else path)
        posed = ProblemSet.read(path) if (path / problem_set.FILE_NAME).is_file() else None
        # An earlier aa-cvx may have written its results over a folder, and left other problems.
        is_own = posed is not None and posed.description == results["description"]
        return cls(**results, _posed=posed if is_own else None)

    def _table(self, name: str) -> tuple[tuple[str, ...], list[tuple[Any, ...]]]:
        if name not in _TABLES:
            raise InputError(f"table must be one of {', '.join(_TABLES)}, but is {name!r}.")
        columns = tuple(field.name for field in fields(_TABLES[name]))
        return columns, list(map(attrgetter(*columns), getattr(self, name)))

    def _blocks(self) -> list[Block]:
        backends, problems = len(self.ranking), len({row.problem for row in self.rows})
        counts = f"{counted(backends, 'backend')} on {counted(problems, 'problem')}"
        blocks: list[Block] = [f"Raw answers of {counts}: {self.description}."]
        for accuracy in accuracies_of(self.rows):
            blocks.append(summary.ranking_table(self.ranking_at(accuracy), self.best_at(accuracy)))
        blocks.append(Terms(summary.ranking_terms(self.rows, self.time_limit)))
        if self.warm:
            table = summary.warm_table(self.rows, self.warm, self.time_limit)
            blocks += [Heading("Warm beside cold"), table]
        if self.fits:
            blocks += [Heading("Whole fits from one start")]
            blocks += summary.fit_tables(self.fits, self.raw_fits)
        failures = summary.wrong_answers(self.rows)
        failures += summary.messages(
            [*self.rows, *self.warm, *self.scaling], self.fits, self.raw_fits
        )
        if failures:
            blocks += [Heading("Failures"), Bullets(failures)]
        return [*blocks, Verdict(self.recommendation, self.best is not None)]


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
