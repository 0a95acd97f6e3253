"""The state of an unfinished fit, on disk. See docs/large-data.md."""

import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aa_cvx.fitting.data import Data
from aa_cvx.fitting.history import Iteration
from aa_cvx.fitting.loop import Run
from aa_cvx.fitting.race import Race
from aa_cvx.fitting.settings import Settings
from aa_cvx.fitting.subsamples import spread_rows
from aa_cvx.fitting.working_set import WorkingSet
from aa_cvx.qp.checks import Floats, Indices, as_non_negative
from aa_cvx.storage.archive import read_archive, write_archive
from aa_cvx.storage.atomic import PathLike

VERSION = 1
_ROWS_COMPARED = 64


@dataclass(frozen=True, eq=False)
class StoredRun:
    """A run's archetypes, as mixes of rows of the whole data, and its objectives so far."""

    rows: list[Indices]
    weights: list[Floats]
    objectives: Floats


class Checkpoint:
    """Keeps a race in a file, and resumes from that file if it exists.

    Parameters
    ----------
    path : path
    interval : float
        The least number of seconds between writes.
    data : Data
    settings : Settings
    random_state : any
        If it is an integer, the file must come from the same one.
    """

    def __init__(
        self, path: PathLike, interval: float, data: Data, settings: Settings, random_state: Any
    ) -> None:
        if not isinstance(path, str) and not hasattr(path, "__fspath__"):
            raise ValueError(f"checkpoint must be the path of a file, but is {path!r}.")
        self._path = Path(path)
        self._interval = as_non_negative(interval, "checkpoint_interval")
        self._written = -math.inf
        self._identity = _identity(data, settings)
        self._stored = None
        if not self._path.parent.is_dir():
            raise ValueError(f"The folder of the checkpoint {path} does not exist. Create it.")
        if self._path.exists():
            self._stored = read_archive(
                path, kind="checkpoint", version=VERSION, records=[StoredRun]
            )
            self._require_same_fit(self._stored, random_state)

    def seed(self, fresh: int) -> int:
        """Return the seed of the race to resume, or `fresh` if there is none."""
        return self._stored["seed"] if self._stored else fresh

    def restore(self, race: Race) -> None:
        """Bring a new race to the stored state. Coefficients come back with the next B-step."""
        if not self._stored:
            return
        race.round, model = self._stored["round"], race.runs[0].model
        race.level = level = race.levels[self._stored["level"]]
        hull, race.runs = model.hull(level.data), []
        for stored in self._stored["runs"]:
            positions = [level.own(rows) for rows in stored.rows]
            sets = [
                WorkingSet.of(index, hull.rows(index), weights)
                for index, weights in zip(positions, stored.weights, strict=True)
            ]
            run = Run(level.data, model, sets)
            run.history.iterations += [Iteration(v, None) for v in stored.objectives.tolist()]
            run.objective = float(stored.objectives.min(initial=math.inf))
            race.runs.append(run)

    def keep(self, race: Race, now: bool = False) -> None:
        """Write the state atomically, if the interval has passed or `now` is set."""
        if not now and time.monotonic() - self._written < self._interval:
            return
        runs = [
            StoredRun(
                rows=[race.level.in_whole(archetype.index) for archetype in run.sets],
                weights=[archetype.weights for archetype in run.sets],
                objectives=np.array([step.objective for step in run.history.iterations]),
            )
            for run in race.runs
        ]
        contents = {
            "identity": self._identity,
            "seed": race.seed,
            "round": race.round,
            "level": race.levels.index(race.level),
            "runs": runs,
        }
        write_archive(self._path, contents, kind="checkpoint", version=VERSION, records=[StoredRun])
        self._written = time.monotonic()

    def _require_same_fit(self, stored: dict[str, Any], random_state: Any) -> None:
        changed = [
            name
            for name, value in self._identity.items()
            if not _agree(value, stored["identity"].get(name))
        ]
        if isinstance(random_state, int | np.integer) and random_state != stored["seed"]:
            changed.append("random_state")
        if changed:
            raise ValueError(
                f"The checkpoint {self._path} belongs to a fit with different "
                f"{', '.join(changed)}. Give another path, or delete the file to start anew."
            )


def _identity(data: Data, settings: Settings) -> dict[str, Any]:
    """Describe what must not change on resuming. The backend, tol and max_iter may."""
    rows = data.rows(spread_rows(data, _ROWS_COMPARED)[0])
    units, direction = data.units, data.generic_direction()
    return {
        "numbers of rows and columns": list(data.shape),
        "data, weights or scaling": np.concatenate(
            [rows.dot(direction), [np.log(units.scale), np.arcsinh(units.mean @ direction)]]
        ),
        "n_archetypes": settings.k,
        "alpha": settings.alpha,
        "init": settings.init,
        "n_init": settings.n_init,
        "accelerate": settings.accelerate,
        "constraints": settings.constraints is not None,
        "penalty": settings.penalty is not None,
        "fixed_archetypes": settings.fixed,
        "loss": settings.loss,
        "huber_threshold": settings.huber_threshold,
        "relax": settings.relax,
    }


def _agree(value: Any, stored: Any) -> bool:
    if isinstance(value, np.ndarray) and isinstance(stored, np.ndarray):
        return value.shape == stored.shape and np.allclose(value, stored, rtol=1e-10, atol=1e-10)
    return type(value) is type(stored) and value == stored
