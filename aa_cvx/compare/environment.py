"""The versions and the hardware behind a comparison's figures."""

import contextlib
import platform
from collections.abc import Iterable
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

from joblib import cpu_count

from aa_cvx._util.version import __version__
from aa_cvx.backends import ActiveSet, Backend, CvxpyBackend
from aa_cvx.backends.options import SOLVERS


def describe_environment(backends: Iterable[Backend], workers: int) -> dict[str, str]:
    """Return the date, the machine, and the version of each package that the backends use."""
    packages = ["numpy", "scipy", "cvxpy", *filter(None, map(package_of, backends))]
    return {
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "processor": _processor(),
        "cores": str(cpu_count()),
        "workers": str(workers),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "aa_cvx": __version__,
        **{package: version_of(package) for package in packages},
    }


def package_of(backend: Backend) -> str | None:
    """Name the distribution that does a backend's work, if it is not NumPy or the user's own."""
    if isinstance(backend, CvxpyBackend):
        return SOLVERS[backend.solver].package if backend.solver in SOLVERS else backend.solver
    return "numba" if isinstance(backend, ActiveSet) else None


def version_of(package: str) -> str:
    """Return a distribution's version."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
