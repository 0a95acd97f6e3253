"""The state of an unfinished fit, on disk. See docs/large-data.md."""

import math
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from aa_cvx._util.archive import read_archive, write_archive
from aa_cvx._util.atomic import PathLike
from aa_cvx._util.checks import Floats, Indices, as_non_negative
from aa_cvx._util.errors import InputError
from aa_cvx.data import Data
from aa_cvx.data.sampling import spread_rows
from aa_cvx.fitting.history import Iteration
from aa_cvx.fitting.settings import Settings
from aa_cvx.fitting.state import Ahead, State
from aa_cvx.model.model import Model
from aa_cvx.model.options import OPTIONS
from aa_cvx.model.problem import Problem
from aa_cvx.search.effort import Progress
from aa_cvx.search.optima import Contender
from aa_cvx.search.race import Race
from aa_cvx.search.subsamples import Level, subsample_sizes

VERSION = 3
_ROWS_COMPARED = 64
# The rest of a state. A proof is not kept, since the tolerance and the backend may change.
_SCHEDULE = ("last_fall", "ahead", "pricing", "joint_moves", "is_handed_over")
# The first two show in the data's fingerprint, and the third acts only after the race.
_NOT_COMPARED = ("standardize", "peel", "archetypoids")


@dataclass(frozen=True, eq=False)
class StoredRun:
    """A descent's archetypes, as mixes of rows of the whole data, and the rest of its state."""

    rows: list[Indices]
    weights: list[Floats]
    objectives: Floats
    schedule: dict[str, Any] = field(default_factory=dict)  # From version 2 on.
    hits: int = 1


_RECORDS = [StoredRun, Ahead, Progress]


class Checkpoint:
    """Keeps a race in a file, and resumes from that file if it exists.

    Parameters
    ----------
    path : path
    interval : float
        The least number of seconds between writes.
    random_state : any
        If it is an integer, the file must come from the same one.
    """

    def __init__(self, path: PathLike, interval: float, random_state: Any) -> None:
        if not isinstance(path, str) and not hasattr(path, "__fspath__"):
            raise InputError(f"checkpoint must be the path of a file, but is {path!r}.")
        self._path = Path(path)
        self._interval = as_non_negative(interval, "checkpoint_interval")
        self._written = -math.inf
        self._noted: tuple[int, Progress, Level, list[tuple[State, int]]] | None = None
        self._random_state = random_state
        if not self._path.parent.is_dir():
            raise InputError(f"The folder of the checkpoint {path} does not exist. Create it.")

    def race(self, problem: Problem, settings: Settings, seed: int) -> Race:
        """Return the race as it was stored, or a new one. A B-step brings back the coefficients."""
        self._identity = _identity(problem.model, problem.data.original, settings)
        if not self._path.exists():
            return Race(problem, settings, seed)
        stored = read_archive(self._path, kind="checkpoint", version=VERSION, records=_RECORDS)
        self._require_same_fit(stored)
        race = Race(problem, settings, stored["seed"])
        runs: list[StoredRun] = stored["runs"]
        progress, has_history = stored.get("progress"), True
        if progress is None:  # Version 1 drew its starts at once, from other subsamples.
            rows = np.unique(np.concatenate([index for run in runs for index in run.rows]))
            progress = replace(race.after_starts(stored["level"], len(runs)), needed_rows=rows)
            sampled = settings.accelerate and not problem.rules and isinstance(settings.init, str)
            sizes = subsample_sizes(problem.data, problem.model.k) if sampled else []
            has_history = stored["level"] >= len(sizes)
        race.resume(progress)
        for run in runs:
            solver, positions = race.solver(), map(race.level.own, run.rows)
            mixes = [solver.mix_of(*mix) for mix in zip(positions, run.weights, strict=True)]
            objectives = run.objectives.tolist() if has_history else []
            history = tuple(Iteration(value, None) for value in objectives)
            descent = race.begin(solver, mixes, history=history, **run.schedule)
            race.contenders.append(Contender(descent, run.hits))
        return race

    def note(self, race: Race) -> None:
        """Remember the race between two iterations, and write it if the interval has passed."""
        contenders = [(c.descent.state, c.hits) for c in race.contenders]
        self._noted = race.seed, race.progress, race.level, contenders
        if time.monotonic() - self._written >= self._interval:
            self.save()

    def save(self) -> None:
        """Write what was last noted, atomically. That is whole, whenever the fit is interrupted."""
        if self._noted is None:
            return
        seed, progress, level, contenders = self._noted
        runs = [
            StoredRun(
                rows=[level.in_whole(archetype.index) for archetype in state.archetypes],
                weights=[archetype.weights for archetype in state.archetypes],
                objectives=np.array([step.objective for step in state.history]),
                schedule={name: getattr(state, name) for name in _SCHEDULE},
                hits=hits,
            )
            for state, hits in contenders
        ]
        contents = {"identity": self._identity, "seed": seed, "progress": progress, "runs": runs}
        write_archive(self._path, contents, kind="checkpoint", version=VERSION, records=_RECORDS)
        self._written = time.monotonic()

    def _require_same_fit(self, stored: dict[str, Any]) -> None:
        # A file from before an option existed has that option's default.
        theirs = {name: _storable(o.default, o.kind) for name, o in OPTIONS.items()}
        theirs |= stored["identity"]
        changed = [name for name, v in self._identity.items() if not _agree(v, theirs.get(name))]
        seed = self._random_state
        if isinstance(seed, int | np.integer) and seed != stored["seed"]:
            changed.append("random_state")
        if changed:
            raise InputError(
                f"The checkpoint {self._path} belongs to a fit with different "
                f"{', '.join(changed)}. Give another path, or delete the file to start anew."
            )


def _identity(model: Model, data: Data, settings: Settings) -> dict[str, Any]:
    """Describe what must not change on resuming. The backend, tol and max_iter may."""
    rows = data.rows(spread_rows(data, _ROWS_COMPARED)[0])
    units, direction = data.units, data.generic_direction()
    return {
        "numbers of rows and columns": list(data.shape),
        "data, weights or scaling": np.concatenate(
            [rows.dot(direction), [np.log(units.scale), np.arcsinh(units.mean @ direction)]]
        ),
        "entry_weight": None if data.entry_weights is None else data.entry_weights.sum(axis=0),
        "n_archetypes": model.k,
        "init": settings.init,
        "n_init": settings.n_init,
        "accelerate": settings.accelerate,
        **{
            name: _storable(value, OPTIONS[name].kind)
            for name, value in model.options.items()
            if name not in _NOT_COMPARED
        },
    }


def _storable(value: Any, kind: str) -> Any:
    """Stand in for code: a function by whether there is one, and a term by its class and fields."""
    if kind == "function":
        return value is not None
    if kind == "name" and not isinstance(value, str):
        return f"{type(value).__name__}{vars(value)}"
    return value


def _agree(value: Any, stored: Any) -> bool:
    if isinstance(value, np.ndarray) and isinstance(stored, np.ndarray):
        return value.shape == stored.shape and np.allclose(value, stored, rtol=1e-10, atol=1e-10)
    return type(value) is type(stored) and value == stored
