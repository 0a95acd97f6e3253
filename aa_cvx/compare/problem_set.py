"""The problems of a comparison, and the file in which they are taken away."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aa_cvx._util.archive import members_of, read_archive, write_archive
from aa_cvx._util.atomic import PathLike
from aa_cvx._util.checks import Floats, as_matrix
from aa_cvx._util.errors import InputError
from aa_cvx._util.memory import memory_limit
from aa_cvx._util.messages import parameter
from aa_cvx.backends import solve
from aa_cvx.qp import SimplexQP
from aa_cvx.qp.certificate import FEASIBILITY_TOL, infeasibility

FILE_NAME = "problems.zip"
_VERSION = 1
# Where no fit gave a warm start, the targets move by this share of each column's deviation.
_NUDGE = 0.01
_MEMORY_IF_UNKNOWN = 8 * 2**30


@dataclass(frozen=True, eq=False)
class Problem:
    """A simplex QP with a name, the kind under which it is counted, and any start from a fit."""

    name: str
    kind: str
    qp: SimplexQP
    start: Floats | None = None

    def warm_start(self) -> Floats:
        """Return the start, or else the answer for targets that lie a little to the side."""
        if self.start is not None:
            return self.start
        unit = self.qp.normalized()
        moves = np.random.default_rng(0).normal(size=unit.targets.shape) * unit.points.std(axis=0)
        return exact_weights(SimplexQP(unit.points, unit.targets + _NUDGE * moves))


@dataclass(frozen=True, eq=False)
class ProblemSet:
    """The problems that decide the ranking, and those that are timed at growing n."""

    description: str
    ranked: Sequence[Problem]
    growing: Sequence[Problem] = ()

    def write(self, path: PathLike) -> None:
        """Write the archive that docs/reference/comparisons.md describes."""
        arrays: list[Floats] = []

        def number(array: Floats) -> int:  # Most steps hold the whole table, which is stored once.
            known = (i for i, other in enumerate(arrays) if np.array_equal(array, other))
            if (found := next(known, len(arrays))) == len(arrays):
                arrays.append(array)
            return found

        problems = {
            p.name: {
                "kind": p.kind,
                "points": number(p.qp.points),
                "targets": number(p.qp.targets),
                "start": None if p.start is None else number(p.start),
            }
            for p in (*self.ranked, *self.growing)
        }
        contents = {
            "description": self.description,
            "problems": [{"name": name, **entry} for name, entry in problems.items()],
            "ranked": [p.name for p in self.ranked],
            "growing": [p.name for p in self.growing],
            "arrays": arrays,
        }
        write_archive(path, contents, kind="problems", version=_VERSION)

    @classmethod
    def read(cls, path: PathLike) -> "ProblemSet":
        """Read what `write` wrote, given the file or the folder that holds it."""
        path = problems_file(path)
        if (unpacked := sum(member.file_size for member in members_of(path))) > _room():
            raise _too_large(path, unpacked)
        contents = read_archive(path, kind="problems", version=_VERSION)
        try:
            arrays, entries = contents["arrays"], contents["problems"]
            needed = sum(_size(arrays[e["points"]], arrays[e["targets"]]) for e in entries)
            if needed <= _room():
                problems = {entry["name"]: _problem(entry, arrays) for entry in entries}
                ranked, growing = (
                    [problems[name] for name in dict.fromkeys(contents[part])]
                    for part in ("ranked", "growing")
                )
                if not ranked:
                    raise InputError("it has no problem")
                return cls(str(contents["description"]), ranked, growing)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"{path} is damaged: it does not hold whole problems ({error}). Copy it again, or "
                "run the comparison anew."
            ) from error
        raise _too_large(path, needed)


def exact_weights(qp: SimplexQP) -> Floats:
    """Solve with the compiled solver."""
    return solve(qp, "active-set").weights


def problems_file(path: PathLike) -> Path:
    """Find the stored problems, given their file or a folder of results."""
    path = Path(path)
    if path.is_dir() and not (path / FILE_NAME).exists():
        raise InputError(
            f"{path} holds no {FILE_NAME}. Give a folder that 'aa-cvx compare --out' wrote. If an "
            "earlier aa-cvx wrote this one, which kept no problems, compare on the table again."
        )
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a folder that 'aa-cvx compare --out' wrote.")
    return path / FILE_NAME if path.is_dir() else path


def _problem(entry: dict[str, Any], arrays: list[Floats]) -> Problem:
    qp = SimplexQP(arrays[entry["points"]], arrays[entry["targets"]])
    start = None if entry["start"] is None else as_matrix(arrays[entry["start"]], "a start")
    if start is not None and (start.shape != qp.shape or infeasibility(start) > FEASIBILITY_TOL):
        raise InputError("a start is not feasible")
    return Problem(str(entry["name"]), str(entry["kind"]), qp, start)


def _size(points: Floats, targets: Floats) -> int:
    """Count the bytes of a problem, of its weights and of its start."""
    return 8 * (points.size + targets.size + 2 * len(points) * len(np.atleast_2d(targets)))


def _room() -> float:
    """Return a quarter of the memory, since the workers and their solvers copy each problem."""
    limit = memory_limit()
    return (limit if limit < np.inf else _MEMORY_IF_UNKNOWN) / 4


def _too_large(path: Path, size: int) -> InputError:
    return InputError(
        f"The problems in {path} need {size / 2**30:,.1f} GiB, which is more than a quarter of "
        "the available memory. Use a larger machine, or record them again with a lower "
        f"{parameter('max_rows')}."
    )
