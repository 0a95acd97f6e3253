"""A whole fit: starts, swaps, growing subsamples, and the finish.

Each phase looks only at the race's fits and counts, so a race from a checkpoint goes through the
same code, and passes quickly through what it has already done.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.data import Data, LocalData
from aa_cvx.data.rotated import rotated_if_wide
from aa_cvx.fitting.descent import Descent
from aa_cvx.fitting.look_ahead import newton_applies
from aa_cvx.fitting.settings import Settings
from aa_cvx.fitting.state import State
from aa_cvx.model.model import Model
from aa_cvx.model.problem import Problem, is_euclidean
from aa_cvx.search.archetypoids import Exchanges
from aa_cvx.search.checkpoint import Checkpoint
from aa_cvx.search.optima import Contender, Search
from aa_cvx.search.race import FAIR, FINALISTS, FINE, MOST_VALUES_TO_RACE, Race
from aa_cvx.search.refills import refill_in_rounds
from aa_cvx.search.starts import Starts, in_best_order, only_start, wants_a_start
from aa_cvx.search.swaps import MANY, try_swaps
from aa_cvx.steps.hull.working_sets import mix_of
from aa_cvx.steps.interfaces import Accuracy

# Arithmetic for one iteration of all contenders on a level; at least two race if memory allows.
_BUDGET = 3e7
# A backend that takes over from the search solves about so many rows without their last answers.
_ROWS_AFRESH = 1000
_FURTHER_UNDER_RULES = 100


def fit(
    model: Model,
    data: Data,
    settings: Settings,
    seed: int,
    checkpoint: Checkpoint | None = None,
    verbose: bool = False,
) -> tuple[Descent, Search | None]:
    """Return the finished descent, whose state holds the proof, and the search that led to it."""
    is_free = not (model.rules or len(model.fixed)) and is_euclidean(model, data)
    if isinstance(settings.init, str) and is_free:
        data = rotated_if_wide(data, model.k)  # Nothing then lies outside the rows' span.
    problem = Problem.of(model, data)
    race = checkpoint.race(problem, settings, seed) if checkpoint else Race(problem, settings, seed)
    with _looking_on(race, checkpoint, verbose):
        descent = prepare_last_descent(race, settings)
        for event in descent.run():
            if isinstance(event, State):
                race.on_iteration(descent)
        if model.hull.rows_only:
            exchanges = Exchanges(problem, descent)
            for _ in exchanges:
                race.on_iteration(descent)
            descent = exchanges.result
    return descent, race.summary()


def prepare_last_descent(race: Race, settings: Settings) -> Descent:
    """Find where to begin the descent that the fit's own backend makes on all rows."""
    if not race.searches:
        follow_one_start(race)
        refill_in_rounds(race)
        if race.level is not race.whole:
            race.move_to(race.whole)
        return race.leader
    if race.tally.found is None:  # Otherwise it comes from a checkpoint of the last descent.
        search(race)
        refill_in_rounds(race)
        race.count(found=race.contenders[0].objective)
        race.move_to(race.whole)
        searcher = race.settings
        if searcher.backend != settings.backend or searcher.accelerate != settings.accelerate:
            _forget_the_answers(race.leader)
    winner = race.leader
    steps = race.steps.on(race.whole.data, settings.solver, winner.steps.coefficients.key)
    race.contenders[0].descent = Descent(steps, settings, winner.state)
    return race.leader


def search(race: Race) -> None:
    """Leave the best of many starts and swaps as the only contender, nearly at its optimum."""
    n, rounds = race.whole.size, _rounds(race)
    if not race.tally.n_swaps:
        try_starts(race)
        add_worst_rows(race)
        for size, keep in rounds[:2]:
            race.run_on(size, FAIR, keep)
    # Swaps need quick descents, and the second round's rows: the first's are mostly noise to them.
    if race.is_quick and race.level.size <= max((size for size, _ in rounds[:2]), default=n):
        try_swaps(race)
    for size, keep in rounds:  # It begins by thinning out those on the present rows.
        race.run_on(size, FAIR, keep)
    race.run_on(n, FAIR, FINALISTS)
    race.run_on(n, FINE, 1)
    if race.steps.is_ruled and race.is_quick and not newton_applies(race.steps):
        # No Newton step ends such a descent, and the backend's iterations would cost far more.
        race.advance(race.leader, race.settings.tol / _FURTHER_UNDER_RULES)


def follow_one_start(race: Race) -> None:
    """Take a single start through the subsamples."""
    race.contenders = race.contenders or [Contender(only_start(race))]
    for size in race.sizes:
        race.run_on(size, FAIR, 1)


def try_starts(race: Race) -> None:
    """Descend from drawn starts. Under rules, the first is the best fit without them."""

    def enter(descent: Descent) -> None:
        race.enter(Contender(descent), race.luck)
        race.count(n_starts=race.tally.n_starts + 1, n_agreeing=race.contenders[0].hits)

    if race.steps.is_ruled and not race.tally.n_starts:
        enter(_from_the_fit_without_rules(race))
    starts = Starts(race)
    while wants_a_start(race):
        enter(starts.drawn(np.random.default_rng([race.seed, 0, race.tally.n_starts])))


def add_worst_rows(race: Race) -> None:
    """Put the rows of the whole data that the leader fits worst into every subsample."""
    if race.level is race.whole or not race.sizes or race.tally.has_worst_rows:
        return
    data, Z = race.whole.data, race.leader.state.Z
    b_step = race.steps.on(data).coefficients
    b_step.solve(Z, Accuracy(race.leader.threshold(FAIR)))
    worst = data.worst_rows(b_step.key, Z, race.sizes[0] // 5).index[0]
    race.count(needed_rows=np.concatenate([race.tally.needed_rows, worst]), has_worst_rows=True)
    b_step.forget()
    race.move_to(race.level_of(race.level.size))


def _rounds(race: Race) -> list[tuple[int, int]]:
    """List each subsample's size, and how many contenders can be afforded on the next one."""
    (n, d), k, rounds = race.whole.data.shape, race.steps.problem.model.k, []
    for size, larger in pairwise([*race.sizes, n]):
        fits_in_memory = larger * k <= MOST_VALUES_TO_RACE
        paid = int(_BUDGET / (larger * (d * k + 100)))
        rounds.append((size, max(2, paid) if fits_in_memory else 1))
    if len(rounds) == 1 and k >= MANY and isinstance(race.whole.data, LocalData):
        rounds.append((n, 1))  # So many archetypes would adapt to the one subsample's noise.
    return rounds


def _from_the_fit_without_rules(race: Race) -> Descent:
    """Begin at the best plain fit, which is quickly found. Mild rules move it only a little."""
    settings = replace(race.settings.for_search(False), n_init=None, tol=race.tolerance(FINE))
    best = prepare_last_descent(
        Race(race.steps.problem.without_rules(), settings, race.seed), settings
    )
    deque(best.run(), maxlen=0)
    race.credit(settings.backend.name)
    steps, b_step = race.steps, best.steps.coefficients
    plain = [mix_of(steps.problem, a.index, a.weights) for a in best.state.archetypes]
    W = None
    if steps.coefficients.is_ruled:
        W = b_step.problem.data.coefficients_of(
            b_step.key, race.level.in_whole(np.arange(race.level.data.shape[0]))
        )
    b_step.forget()
    allowed = [a.pruned() for a in steps.archetypes.admitted(in_best_order(steps, plain, W))]
    # With these rows in it, every subsample has a point that meets the rules.
    race.count(
        needed_rows=np.unique(np.concatenate([race.tally.needed_rows, *(a.index for a in allowed)]))
    )
    race.move_to(race.level_of(race.level.size))
    return race.begin(race.new_steps(), [race.whole.carry(a, race.level) for a in allowed])


def _forget_the_answers(descent: Descent) -> None:
    """Make the next solver find every A-step's answer again, and those of some rows."""
    data, state = descent.steps.problem.data, descent.state
    stride = -(-data.shape[0] // _ROWS_AFRESH)

    def forget(block: Any, weights: Floats) -> int:
        weights[::stride] = 0
        return 0

    data.update(descent.steps.coefficients.key, len(state.Z), forget, threaded=False)
    descent.state = replace(state, archetypes=[a.forgotten() for a in state.archetypes])


@contextmanager
def _looking_on(race: Race, checkpoint: Checkpoint | None, verbose: bool) -> Iterator[None]:
    """Tell the checkpoint and a progress bar of each iteration, and save on any way out."""
    with _progress_bar(verbose) as count:

        def on_iteration(descent: Descent) -> None:
            if checkpoint:
                checkpoint.note(race)
            count(descent)

        race.on_iteration = on_iteration
        try:
            yield
        finally:  # Also on Ctrl-C.
            if checkpoint:
                checkpoint.save()


@contextmanager
def _progress_bar(verbose: bool) -> Iterator[Callable[[Descent], None]]:
    """Give the function that counts an iteration on standard error, or does nothing."""
    if not verbose:
        yield lambda descent: None
        return
    from tqdm import tqdm

    with tqdm(desc="Fitting", unit=" iterations") as bar:

        def count(descent: Descent) -> None:
            data = descent.steps.problem.data
            objective = descent.state.objective * descent.steps.problem.unit
            bar.set_postfix_str(f"objective {objective:.8g} on {data.shape[0]:,} rows", False)
            bar.update()

        yield count
