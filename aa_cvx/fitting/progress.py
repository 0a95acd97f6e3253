"""A fit's progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from aa_cvx.fitting.loop import Run


@contextmanager
def progress_bar(verbose: bool) -> Iterator[Callable[[Run], None]]:
    """Give the function that counts an iteration on standard error, or does nothing."""
    if not verbose:
        yield lambda run: None
        return
    from tqdm import tqdm

    with tqdm(desc="Fitting", unit=" iterations") as bar:

        def count(run: Run) -> None:
            objective = run.objective * run.data.units.scale**2
            bar.set_postfix_str(f"objective {objective:.8g} on {run.data.shape[0]:,} rows", False)
            bar.update()

        yield count
