from . import (
    analysis as analysis,
    backends as backends,
    course as course,
    files as files,
    model as model,
    plots as plots,
    qp as qp,
    theory as theory,
)
from ._util.errors import (
    AaCvxWarning as AaCvxWarning,
    DataWarning as DataWarning,
    InputError as InputError,
    SolverWarning as SolverWarning,
    StorageWarning as StorageWarning,
)
from ._util.not_certified import NotCertifiedWarning as NotCertifiedWarning
from ._util.version import __version__ as __version__
from .analysis import bootstrap as bootstrap, select_k as select_k
from .backends import (
    available_backends as available_backends,
    register_backend as register_backend,
    solve as solve,
)
from .certify.certificate import FitCertificate as FitCertificate
from .certify.cross_check import CrossCheck as CrossCheck
from .certify.verdict import Verification as Verification
from .certify.verification import verify as verify
from .compare import compare_backends as compare_backends
from .estimator import ArchetypalAnalysis as ArchetypalAnalysis, load as load
from .fitting.history import Iteration as Iteration
from .fitting.stepping import Step as Step
from .qp import SimplexQP as SimplexQP, a_step as a_step, b_step as b_step
from .quality.comparing import compare_fits as compare_fits
from .quality.result import FitComparison as FitComparison
from .search.optima import Search as Search
from .search.step_by_step import iter_steps as iter_steps
