"""``aa-cvx backends``: what is installed, and how to get the rest."""

import argparse

from aa_cvx._util.text import aligned
from aa_cvx.cli.output import print_json

HELP = "list the solver backends, their versions, and how to get the missing ones"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command."""
    parser.add_argument("--json", action="store_true", help="print the list as JSON")


def run(args: argparse.Namespace) -> int:
    """Print a line for each backend."""
    from aa_cvx._util.version import __version__
    from aa_cvx.backends import available_backends, get_backend
    from aa_cvx.backends.options import SOLVERS
    from aa_cvx.compare.environment import package_of, version_of

    installed = available_backends()
    found = []
    for name in dict.fromkeys([*SOLVERS, *installed]):
        if name in installed:
            package = package_of(get_backend(name))
            version = version_of(package) if package else __version__
        else:
            package, version = SOLVERS[name].package, None
        entry = {"name": name, "installed": name in installed, "package": package or "aa-cvx"}
        found.append({**entry, "version": version})
    if args.json:
        print_json({"cvxpy": version_of("cvxpy"), "backends": found})
        return 0

    lines = [(b["name"], b["package"], b["version"] or "not installed") for b in found]
    print(aligned([("backend", "package", "version"), *lines], flush_right=[False] * 3))
    if missing := [str(b["package"]) for b in found if not b["installed"]]:
        print(f"\nTo get the missing ones: pip install {' '.join(missing)}")
    print(
        f"\nAny other QP solver of CVXPY {version_of('cvxpy')} appears here once it is installed."
    )
    return 0
