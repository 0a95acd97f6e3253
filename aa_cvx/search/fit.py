"""A whole fit: race the starts, finish the winner, and swap to archetypoids if asked."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from aa_cvx.data import Data
from aa_cvx.data.rotated import rotated_if_wide
from aa_cvx.fitting.loop import Descent
from aa_cvx.fitting.settings import Settings
from aa_cvx.model.model import Model
from aa_cvx.model.problem import Problem, is_euclidean
from aa_cvx.search.archetypoids import Swaps
from aa_cvx.search.checkpoint import Checkpoint
from aa_cvx.search.optima import Search
from aa_cvx.search.race import Race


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
    with _progress_bar(verbose) as count:
        try:
            for descent in race:
                if checkpoint:
                    checkpoint.note(race)
                count(descent)
        finally:  # Also on Ctrl-C.
            if checkpoint:
                checkpoint.save()
        winner = race.winner
        if not model.hull.rows_only:
            return winner, race.summary()
        swaps = Swaps(problem, winner)
        for _ in swaps:
            count(winner)
    return swaps.result, race.summary()


@contextmanager
def _progress_bar(verbose: bool) -> Iterator[Callable[[Descent], None]]:
    """Give the function that counts an iteration on standard error, or does nothing."""
    if not verbose:
        yield lambda descent: None
        return
    from tqdm import tqdm

    with tqdm(desc="Fitting", unit=" iterations") as bar:

        def count(descent: Descent) -> None:
            data = descent.solver.problem.data
            objective = descent.state.objective * descent.solver.problem.unit
            bar.set_postfix_str(f"objective {objective:.8g} on {data.shape[0]:,} rows", False)
            bar.update()

        yield count
