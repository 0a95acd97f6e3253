"""``aa-cvx reproduce``: run the paper's experiments, and hold its claims against our numbers."""

import argparse
import time
from pathlib import Path
from typing import TYPE_CHECKING

from aa_cvx._util.errors import InputError
from aa_cvx._util.version import __version__
from aa_cvx.cli.model_options import at_least
from aa_cvx.cli.output import add_output_options, check_writable, print_json, say
from aa_cvx.cli.own_backend import typed_backend

if TYPE_CHECKING:
    from aa_cvx.theory.experiments.plan import Outcome

HELP = "run the experiments of 'Consistency of archetypal analysis' and check its claims"

NAMES = (
    *("disk", "disk-optimum", "disk-rate", "normal", "annulus", "divergence"),
    *("annulus-starts", "mixture", "gradient-flow"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command."""
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)} (default: all)")
    add("--quick", action="store_true", help="small samples and few repeats: under a minute")
    add("--backend", default="active-set", help="the solver of the fits (default: %(default)s)")
    add("--seed", type=at_least(0), default=0, help="of all samples (default: %(default)s)")
    add("--jobs", type=at_least(1), help="processes (default: all cores; one with --quick)")
    add_output_options(parser, "DIR", "folder for the figures, their CSV tables and claims.md")


def run(args: argparse.Namespace) -> int:
    """Exit with 1 if a fit is not certified. A claim that differs is a result, not an error."""
    names = [name.lower() for name in dict.fromkeys(args.names)] or list(NAMES)
    if unknown := [name for name in names if name not in NAMES]:
        raise InputError(f"There is no experiment {unknown[0]!r}. Choose from {', '.join(NAMES)}.")
    if args.out:
        files = ["claims.md", "claims.csv", *(f"{name}.png" for name in names)]
        check_writable([args.out / file for file in files], args.force)

    from aa_cvx.backends import get_backend
    from aa_cvx.theory.experiments import EXPERIMENTS
    from aa_cvx.theory.experiments.plan import Plan

    plan = Plan(
        backend=get_backend(typed_backend(args.backend)),
        quick=args.quick,
        seed=args.seed,
        n_jobs=args.jobs or (1 if args.quick else -1),
        verbose=not (args.quiet or args.quick),
    )
    run_name = (
        f"{'Quick' if plan.quick else 'Full'} run of aa-cvx {__version__}, with backend "
        f"{plan.backend.name} and seed {plan.seed}."
    )
    if plan.quick:
        run_name += " Its samples are smaller than the paper's, so chance can change a verdict."

    began, outcomes = time.perf_counter(), {}
    for number, name in enumerate(names, 1):
        if not args.quiet:
            say(f"[{number}/{len(names)}] {name}, {time.perf_counter() - began:.0f} s in")
        outcomes[name] = EXPERIMENTS[name](plan)
        if args.out:
            _save(args.out, name, outcomes, run_name)

    if args.json:
        print_json({"run": run_name, "experiments": {n: _as_json(o) for n, o in outcomes.items()}})
    else:
        _print_claims(outcomes)
        print(run_name, _tally(outcomes), sep="\n")
    if not args.quiet:
        where = f"See {args.out / 'claims.md'}." if args.out else "--out DIR saves the figures."
        say(f"Done in {time.perf_counter() - began:.0f} s. {where}")
    return 0 if all(all(outcome.converged) for outcome in outcomes.values()) else 1


def _save(folder: Path, latest: str, outcomes: dict[str, "Outcome"], run_name: str) -> None:
    """Save after each experiment, so that an interrupted run keeps what it has finished."""
    from aa_cvx._util.atomic import atomic_folder
    from aa_cvx.plots.paper.files import write_claims, write_outcome

    with atomic_folder(folder) as scratch:
        write_outcome(scratch, latest, outcomes[latest])
        write_claims(scratch, outcomes, f"{run_name} {_tally(outcomes)}")


def _tally(outcomes: dict[str, "Outcome"]) -> str:
    verdicts = [claim.verdict for outcome in outcomes.values() for claim in outcome.claims]
    fits = [ok for outcome in outcomes.values() for ok in outcome.converged]
    counts = ", ".join(f"{verdict} {verdicts.count(verdict)}" for verdict in sorted(set(verdicts)))
    certified = f" Certified fits: {sum(fits):,} of {len(fits):,}." if fits else ""
    return f"Claims: {counts}.{certified}"


def _print_claims(outcomes: dict[str, "Outcome"]) -> None:
    for name, outcome in outcomes.items():
        print(name)
        for claim in outcome.claims:
            print(f"  {claim.verdict:<11}{claim.paper}\n{'':13}ours: {claim.ours}")
        print()


def _as_json(outcome: "Outcome") -> dict[str, object]:
    return {
        "method": outcome.method,
        "fits": len(outcome.converged),
        "certified_fits": sum(outcome.converged),
        "claims": [vars(claim) for claim in outcome.claims],
    }
