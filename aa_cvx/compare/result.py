"""The result of a comparison, and its exports."""

import json
import math
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass, fields
from typing import TYPE_CHECKING, Any, Literal

from aa_cvx._util.atomic import PathLike, atomic_write
from aa_cvx._util.errors import InputError
from aa_cvx.compare import summary
from aa_cvx.compare.ranking import Standing, advise, choose, rank
from aa_cvx.compare.rows import FitRow, SolveRow
from aa_cvx.files.text import aligned, counted, terminal_safe

if TYPE_CHECKING:
    import pandas as pd

TableName = Literal["rows", "scaling", "fits", "ranking"]
_ROW_TYPES = {"rows": SolveRow, "scaling": SolveRow, "fits": FitRow, "ranking": Standing}
_WIDTH = 96


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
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
    time_limit : float
    reference : str
        The backend that the differences are measured from.
    environment : dict of str to str
        The date, the hardware and the versions.
    """

    description: str
    rows: tuple[SolveRow, ...]
    scaling: tuple[SolveRow, ...]
    fits: tuple[FitRow, ...]
    time_limit: float
    reference: str
    environment: dict[str, str]

    @property
    def ranking(self) -> tuple[Standing, ...]:
        """The backends, by certified share and then by time."""
        return rank(self.rows, self.time_limit)

    @property
    def best(self) -> str | None:
        """The first in the ranking with a certified answer and no failed fit, if there is one."""
        chosen = choose(self.ranking, self.fits)
        return None if chosen is None else chosen.backend

    @property
    def recommendation(self) -> str:
        """One sentence that says which backend to use, and why."""
        return advise(self.ranking, self.fits)

    def to_frame(self, table: TableName = "rows") -> "pd.DataFrame":
        """Return the "rows", "scaling", "fits" or "ranking" as a DataFrame."""
        import pandas as pd

        columns, rows = self._table(table)
        return pd.DataFrame(map(astuple, rows), columns=columns)

    def to_csv(self, path: PathLike, table: TableName = "rows") -> None:
        """Write one table. Each line ends with the time limit, the hardware and the versions."""
        from aa_cvx.files.writer import write_csv

        columns, rows = self._table(table)
        context = {"time_limit": self.time_limit, "reference": self.reference, **self.environment}
        lines = [(*astuple(row), *context.values()) for row in rows]
        write_csv(path, [*columns, *context], lines)

    def to_dict(self) -> dict[str, Any]:
        """Return everything as plain values, with None in place of NaN and infinity."""

        def finite(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            return {
                k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in pairs
            }

        heading = ("description", "best", "recommendation", "time_limit", "reference")
        return {
            **{name: getattr(self, name) for name in heading},
            "environment": dict(self.environment),
            **{
                name: [asdict(row, dict_factory=finite) for row in getattr(self, name)]
                for name in _ROW_TYPES
            },
        }

    def to_json(self, path: PathLike) -> None:
        """Write `to_dict` as strict JSON."""
        with atomic_write(path) as file:
            file.write(json.dumps(self.to_dict(), indent=1, allow_nan=False).encode())

    def _table(self, name: str) -> tuple[list[str], Sequence[Any]]:
        if name not in _ROW_TYPES:
            raise InputError(f"table must be one of {', '.join(_ROW_TYPES)}, but is {name!r}.")
        return [field.name for field in fields(_ROW_TYPES[name])], getattr(self, name)

    def __repr__(self) -> str:
        def wrapped(text: str) -> str:
            return textwrap.fill(terminal_safe(text), _WIDTH, break_on_hyphens=False)

        ranking, problems = self.ranking, {row.problem for row in self.rows}
        counts = f"{counted(len(ranking), 'backend')} on {counted(len(problems), 'problem')}"
        parts = [
            wrapped(f"Raw answers of {counts}: {self.description}."),
            aligned(summary.ranking_table(ranking, self.rows)),
            wrapped(summary.ranking_legend(self.time_limit)),
        ]
        if self.fits:
            table = aligned(summary.fit_table(self.fits), left=2)
            parts += ["Whole fits from one start:", table, wrapped(summary.fit_legend(self.fits))]
        if failures := summary.failures([*self.rows, *self.scaling, *self.fits]):
            parts.append("\n".join(["No answer:", *(f"  {terminal_safe(f)}" for f in failures)]))
        return "\n\n".join([*parts, terminal_safe(self.recommendation)])
