"""The state of an unfinished fit, on disk. See docs/large-data.md."""

import math
import time
from copy import copy
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from aa_cvx._util.archive import read_archive, write_archive
from aa_cvx._util.atomic import PathLike
from aa_cvx._util.checks import Floats, Indices, as_non_negative
from aa_cvx._util.errors import InputError
from aa_cvx.data import Data
from aa_cvx.data.sampling import spread_rows
from aa_cvx.fitting.history import Iteration
from aa_cvx.fitting.look_ahead import Ahead
from aa_cvx.fitting.settings import Settings
from aa_cvx.fitting.state import State
from aa_cvx.model.model import Model
from aa_cvx.model.options import OPTIONS
from aa_cvx.model.problem import Problem
from aa_cvx.search.optima import Contender, Leg
from aa_cvx.search.race import FAIR, Race, Tally
from aa_cvx.search.starts import AGREEING_STARTS
from aa_cvx.search.subsamples import Level, subsample_sizes
from aa_cvx.steps.hull.working_sets import mix_of

VERSION = 5
_ROWS_COMPARED = 64
# The rest of a state. A proof is not kept, since the tolerance and the backend may change.
_KEPT = ("last_fall", "forecast", "memory")
# The first two show in the data's fingerprint, and the third acts only after the race.
_NOT_COMPARED = ("standardize", "peel", "archetypoids")


@dataclass(frozen=True, eq=False)
class StoredFit:
    """A descent's archetypes, as mixes of rows of the whole data, and the rest of its state."""

    rows: list[Indices]
    weights: list[Floats]
    objectives: Floats
    hits: int = 1
    state: dict[str, Any] = field(default_factory=dict)
    kind: str = "start"
    earlier: tuple[Leg, ...] = ()
    n_swaps: int = 0


_RECORDS = [StoredFit, Tally, Ahead, Leg]
# Those of versions 1 to 3, which are read as plain bags of fields.
_EARLIER_RECORDS = [type(name, (SimpleNamespace,), {}) for name in ("StoredRun", "Progress")]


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
        self._noted: tuple[int, Tally, Level, list[tuple[State, Contender]]] | None = None
        self._random_state = random_state
        if not self._path.parent.is_dir():
            raise InputError(f"The folder of the checkpoint {path} does not exist. Create it.")

    def race(self, problem: Problem, settings: Settings, seed: int) -> Race:
        """Return the race as it was stored, or a new one. A B-step brings back the coefficients."""
        self._identity = _identity(problem.model, problem.data.original, settings)
        if not self._path.exists():
            return Race(problem, settings, seed)
        records = [*_RECORDS, *_EARLIER_RECORDS]
        stored = read_archive(self._path, kind="checkpoint", version=VERSION, records=records)
        self._require_same_fit(stored)
        race = Race(problem, settings, stored["seed"])
        if "fits" not in stored:
            _restore_earlier(race, stored)
        elif _can_do_better(race, stored["tally"]):  # The search begins anew, beside its old fits.
            fits = [StoredFit(fit.rows, fit.weights, np.empty(0)) for fit in stored["fits"]]
            _restore(
                race, Tally(solvers=stored["tally"].solvers, needed_rows=_rows_of(fits)), 0, fits
            )
        else:
            _restore(race, stored["tally"], stored["n_rows"], stored["fits"])
        return race

    def note(self, race: Race) -> None:
        """Remember the race between two iterations, and write it if the interval has passed."""
        contenders = [(c.descent.state, copy(c)) for c in race.contenders]
        self._noted = race.seed, race.tally, race.level, contenders
        if time.monotonic() - self._written >= self._interval:
            self.save()

    def save(self) -> None:
        """Write what was last noted, atomically. That is whole, whenever the fit is interrupted."""
        if self._noted is None:
            return
        seed, tally, level, contenders = self._noted
        fits = [
            StoredFit(
                rows=[level.in_whole(archetype.index) for archetype in state.archetypes],
                weights=[archetype.weights for archetype in state.archetypes],
                objectives=np.array([step.objective for step in state.history]),
                state={name: getattr(state, name) for name in _KEPT},
                kind=contender.kind,
                earlier=contender.earlier,
                hits=contender.hits,
                n_swaps=contender.n_swaps,
            )
            for state, contender in contenders
        ]
        contents = {"identity": self._identity, "seed": seed, "tally": tally}
        contents |= {"n_rows": level.size, "fits": fits}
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


def _can_do_better(race: Race, tally: Tally) -> bool:
    """Say whether a search was cut short by a limit or a solver that the user has since changed."""
    is_new_solver = race.settings.backend.name not in tally.solvers
    has_changed = is_new_solver or race.settings.max_iter > tally.cut_short_at
    return race.searches and bool(tally.cut_short_at) and has_changed


def _restore(race: Race, tally: Tally, n_rows: int, fits: list[StoredFit]) -> None:
    """Put the fits on the smallest level that has at least `n_rows`, and all the rows they mix."""
    race.tally = tally
    if tally.gap_values is not None:
        race.refill(race.steps.on(race.steps.problem.local.refilled(tally.gap_values)))
    is_on_all_rows = tally.found is not None or tally.n_refills
    sizes = (
        []
        if is_on_all_rows
        else [size for size in [*race.sizes, race.whole.size] if size >= n_rows]
    )
    levels, rows = map(race.level_of, sizes), _rows_of(fits)
    race.level = next((level for level in levels if level.holds(rows)), race.whole)
    for fit in fits:
        steps, positions = race.new_steps(), map(race.level.own, fit.rows)
        mixes = [mix_of(steps.problem, *mix) for mix in zip(positions, fit.weights, strict=True)]
        objectives = fit.objectives.tolist() if race.level.size == n_rows else []
        history = tuple(Iteration(value, None) for value in objectives)
        state = fit.state | {"history": history} if history else {}
        descent = race.begin(steps, mixes, **state)
        race.contenders.append(Contender(descent, fit.hits, fit.kind, fit.earlier, fit.n_swaps))
    for contender in race.contenders if race.searches and not is_on_all_rows else ():
        if not contender.descent.state.history:  # It cannot be ranked without an objective.
            race.advance(contender.descent, race.tolerance(FAIR))


def _restore_earlier(race: Race, stored: dict[str, Any]) -> None:
    """Take the fits and the counts from a file of version 1, 2 or 3."""
    runs, progress, n = stored["runs"], stored.get("progress"), race.whole.size
    fits = [
        StoredFit(run.rows, run.weights, run.objectives, getattr(run, "hits", 1)) for run in runs
    ]
    if progress:
        level, names = progress.level, [each.name for each in fields(Tally)]
        tally = Tally(**{name: value for name, value in vars(progress).items() if name in names})
    else:  # Version 1 drew all its starts at once, and from other subsamples.
        level, n_starts = stored["level"], race.settings.n_init or len(runs)
        tally = Tally(n_starts, n_agreeing=AGREEING_STARTS + 1, needed_rows=_rows_of(fits))
        if race.draws and level < len(subsample_sizes(race.whole.data, race.steps.problem.model.k)):
            fits = [replace(fit, objectives=np.empty(0)) for fit in fits]
    _restore(race, tally, race.sizes[level] if level < len(race.sizes) else n, fits)


def _rows_of(fits: list[StoredFit]) -> Indices:
    return np.unique(np.concatenate([np.empty(0, np.intp), *(i for fit in fits for i in fit.rows)]))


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
