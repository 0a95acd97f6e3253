"""The scikit-learn face of the fit."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from aa_cvx.backends.registry import BackendLike, get_backend
from aa_cvx.fitting.data import as_source, is_dask, load_data
from aa_cvx.fitting.fit import finished_run, report, warn_of_failures
from aa_cvx.fitting.loop import Run
from aa_cvx.fitting.peeling import peeled_rows
from aa_cvx.fitting.progress import progress_bar
from aa_cvx.fitting.rules import RuleFunction
from aa_cvx.fitting.settings import Settings, as_flag, draw_seed
from aa_cvx.fitting.transform import Projector
from aa_cvx.qp.checks import Floats, as_matrix, as_sample_weight
from aa_cvx.qp.threads import single_threaded_blas
from aa_cvx.storage.atomic import PathLike
from aa_cvx.storage.checkpoint import Checkpoint
from aa_cvx.storage.model_file import read_model, write_model


class ArchetypalAnalysis(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Describe data by k extreme points, each a convex mix of samples.

    With W the coefficients and Z = arch_coefficients·X the archetypes, it minimises

        (1/n) ‖X − W·Z‖² + (α/k) Σ_l ‖z_l − z̄‖²

    by alternating between W (the B-step) and each row of Z (the A-steps), until a certificate
    shows that no single step can gain more than ``tol`` times the objective.

    Parameters
    ----------
    n_archetypes : int
        k.
    alpha : float
        α, the weight of the variance penalty, which draws the archetypes together. It has no unit.
    backend : str, Backend or callable
        The solver of the subproblems; see `available_backends`. ``"active-set"`` is the fastest.
    init : {"aa++", "furthest-sum", "random"} or array-like of shape (k, d)
        How starts are drawn, or the one start itself.
    n_init : int or "auto"
        How many starts are raced. ``"auto"`` is 12, or 24 for k ≥ 5 on subsamples.
    accelerate : bool
        False gives the paper's plain alternation: exact steps on all the data, no extrapolation.
    max_iter : int
        The most iterations of a start on all the data, and on each subsample before that.
    tol : float
        The certificate's tolerance.
    standardize : bool
        Measure distances after dividing each column by its standard deviation. Archetypes stay
        in the data's units; the objective and the certificate are in the standardised ones.
    random_state : int, numpy.random.Generator, numpy.random.RandomState or None
        The same integer gives the same bits.
    verbose : bool
        Show a progress bar on standard error.
    cross_check : bool
        Solve the final subproblems again with the reference solver, and compare.
    constraints : callable, optional
        ``constraints(a, j)`` returns a list of convex CVXPY constraints on archetype j, given as
        the expression `a` of shape (d,) in the data's units.
    penalty : callable, optional
        ``penalty(a, j)`` returns a convex CVXPY expression, which is added to the objective.
    fixed_archetypes : array-like of shape (f, d), optional
        The first f of the k archetypes. They stay put, may lie outside the hull, and take no rules.
    loss : {"squared", "huber"}
        Huber's loss of a row at the distance r is r² up to δ, and 2δr − δ² beyond.
    huber_threshold : float, optional
        δ, in the units of the distances. By default it is estimated from the data.
    peel : float
        The share of the rows' weight to leave out from the outside in, from 0 up to 0.5.
    relax : float
        Archetypes may lie in the hull inflated by 1 + relax about the mean. They are then
        ``mean_ + (1 + relax) * (arch_coefficients_ @ X - mean_)``.
    archetypoids : bool
        Make each archetype an actual row, by swaps from the fitted archetypes.
    checkpoint : path, optional
        A file in which the fit keeps its state. If it exists, the fit resumes from it.
    checkpoint_interval : float
        The least number of seconds between writes of that file.

    Attributes
    ----------
    archetypes_ : ndarray of shape (k, d)
        Sorted by their first column, then their second, and so on. Fixed archetypes come first,
        and under constraints or a penalty row j is archetype j.
    coefficients_ : ndarray of shape (n, k)
        Each sample as a convex mix of the archetypes.
    arch_coefficients_ : ndarray of shape (k, n)
        Each archetype as a convex mix of the samples. It is built when asked for.
    sparse_arch_coefficients_ : scipy.sparse.csr_array of shape (k, n)
        The same, as it is stored.
    labels_ : ndarray of shape (n,)
        The archetype with each sample's largest coefficient.
    objective_ : float
    rss_ : float
        The residual sum of squares, Σ weight·‖x − Zᵀw‖².
    explained_variance_ratio_ : float
        One minus `rss_` over the total sum of squares.
    certificate_ : FitCertificate
    converged_ : bool
        ``certificate_.ok``. When it is False, `fit` gives a ConvergenceWarning.
    cross_check_ : CrossCheck or None
        Its ``largest_disagreement`` is in the objective's units. If it is not ``ok``, `fit` warns.
    n_iter_ : int
        The winning start's iterations on all the data.
    history_ : tuple of Iteration
        The objective and the archetypes after each of them.
    b_step_work_, a_step_work_ : Work
        How many of the winning start's subproblems the backend itself solved.
    mean_, scale_ : ndarray of shape (d,)
        The columns' means, and their divisors: ones, unless ``standardize`` is set.
    huber_threshold_ : float or None
    huber_weights_ : ndarray of shape (n,), or None
        min(1, δ/r) for each row under Huber's loss; small weights mark outliers.
    peeled_ : boolean ndarray of shape (n,), or None
        The rows that `peel` left out. They still get coefficients.
    archetypoid_rows_ : ndarray of shape (k − f,), or None
        The row of X that each learned archetype is.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (d,)
        Present if X had column names.

    Examples
    --------
    >>> corners_and_middle = [[0, 0], [2, 0], [0, 2], [0.5, 0.5]]
    >>> ArchetypalAnalysis(3, random_state=0).fit(corners_and_middle).archetypes_.round(3)
    array([[0., 0.],
           [0., 2.],
           [2., 0.]])
    """

    def __init__(
        self,
        n_archetypes: int = 3,
        *,
        alpha: float = 0.0,
        backend: BackendLike = "osqp",
        init: str | ArrayLike = "aa++",
        n_init: int | str = "auto",
        accelerate: bool = True,
        max_iter: int = 5000,
        tol: float = 1e-7,
        standardize: bool = False,
        random_state: Any = None,
        verbose: bool = False,
        cross_check: bool = False,
        constraints: RuleFunction | None = None,
        penalty: RuleFunction | None = None,
        fixed_archetypes: ArrayLike | None = None,
        loss: str = "squared",
        huber_threshold: float | None = None,
        peel: float = 0.0,
        relax: float = 0.0,
        archetypoids: bool = False,
        checkpoint: PathLike | None = None,
        checkpoint_interval: float = 10.0,
    ) -> None:
        self.n_archetypes = n_archetypes
        self.alpha = alpha
        self.backend = backend
        self.init = init
        self.n_init = n_init
        self.accelerate = accelerate
        self.max_iter = max_iter
        self.tol = tol
        self.standardize = standardize
        self.random_state = random_state
        self.verbose = verbose
        self.cross_check = cross_check
        self.constraints = constraints
        self.penalty = penalty
        self.fixed_archetypes = fixed_archetypes
        self.loss = loss
        self.huber_threshold = huber_threshold
        self.peel = peel
        self.relax = relax
        self.archetypoids = archetypoids
        self.checkpoint = checkpoint
        self.checkpoint_interval = checkpoint_interval

    def fit(
        self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None
    ) -> "ArchetypalAnalysis":
        """Find the archetypes.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n, d)
            It is never changed.
        y : ignored
        sample_weight : array-like of shape (n,), optional
            Weights s replace 1/n by s_i/Σs. A row of weight zero is absent, from the hull too.

        Returns
        -------
        self
        """
        before = dict(vars(self))
        try:
            run = self._fit(X, sample_weight)
        except BaseException:  # New column names must not stand beside the old archetypes.
            self.__dict__ = before
            raise
        warn_of_failures(run)
        if self.cross_check_ and not self.cross_check_.ok and self.converged_:
            warnings.warn(str(self.cross_check_), RuntimeWarning, stacklevel=2)
        return self

    def _fit(self, X: Any, sample_weight: ArrayLike | None) -> Run:
        X = self._checked(X, reset=True)
        weights = as_sample_weight(sample_weight, X.shape[0])
        settings = Settings.checked(
            X.shape[1],
            n_archetypes=self.n_archetypes,
            alpha=self.alpha,
            backend=self.backend,
            init=self.init,
            n_init=self.n_init,
            accelerate=self.accelerate,
            max_iter=self.max_iter,
            tol=self.tol,
            constraints=self.constraints,
            penalty=self.penalty,
            fixed_archetypes=self.fixed_archetypes,
            loss=self.loss,
            huber_threshold=self.huber_threshold,
            relax=self.relax,
            archetypoids=self.archetypoids,
        )
        seed, standardize = draw_seed(self.random_state), as_flag(self.standardize, "standardize")
        cross_checked = as_flag(self.cross_check, "cross_check")
        with single_threaded_blas(), progress_bar(self.verbose) as on_iteration:
            peeled = peeled_rows(X, weights, self.peel, standardize)
            if peeled is not None:
                weights = np.where(peeled, 0.0, 1.0 if weights is None else weights)
            data = load_data(X, weights, standardize)
            keeper = None
            if self.checkpoint is not None:
                keeper = Checkpoint(
                    self.checkpoint, self.checkpoint_interval, data, settings, self.random_state
                )
            run = finished_run(data, settings, seed, on_iteration, keeper)
            result = report(run, cross_checked)

        self.mean_, self.scale_ = data.units.mean, data.units.column_scale
        self.archetypes_ = result.archetypes
        self.coefficients_ = result.coefficients
        self.sparse_arch_coefficients_ = result.arch_coefficients
        self.labels_ = result.coefficients.argmax(axis=1)
        self.objective_ = result.certificate.objective
        self.rss_ = result.squared_error * float(X.shape[0] if weights is None else weights.sum())
        self.explained_variance_ratio_ = result.explained_variance_ratio
        self.certificate_, self.converged_ = result.certificate, result.certificate.ok
        self.history_, self.n_iter_ = result.history, len(result.history)
        self.b_step_work_, self.a_step_work_ = result.b_step_work, result.a_step_work
        self.huber_threshold_, self.huber_weights_ = result.huber_threshold, result.huber_weights
        self.peeled_, self.archetypoid_rows_ = peeled, result.archetypoid_rows
        self.cross_check_ = result.cross_check
        return run

    def transform(self, X: Any) -> Any:
        """Write each row x as the nearest convex mix of the archetypes: min ‖x − Zᵀw‖².

        With k > d + 1 the nearest point is unique but its weights need not be, so they can differ
        from `coefficients_`.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (m, d)

        Returns
        -------
        ndarray of shape (m, k)
            For a Dask array, a lazy one.
        """
        return self._projector().coefficients(self._checked(X, reset=False))

    def inverse_transform(self, X: Any) -> Any:
        """Return the points W·Z that coefficients stand for.

        Parameters
        ----------
        X : array-like of shape (m, k)
            The coefficients W.

        Returns
        -------
        ndarray of shape (m, d)
        """
        check_is_fitted(self)
        coefficients = as_source(X) if is_dask(X) else as_matrix(X, "X")
        if coefficients.shape[1] != len(self.archetypes_):
            raise ValueError(
                f"X has {coefficients.shape[1]} columns, but coefficients need one for each of "
                f"the {len(self.archetypes_)} archetypes."
            )
        return coefficients @ self.archetypes_

    def score(self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """Return minus the mean squared distance from the rows to the archetypes' hull.

        Higher is better. The penalty is left out, so that scores compare across α.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (m, d)
        y : ignored
        sample_weight : array-like of shape (m,), optional

        Returns
        -------
        float
        """
        projector, X = self._projector(), self._checked(X, reset=False)
        return -projector.squared_error(X, as_sample_weight(sample_weight, X.shape[0]))

    def save(self, path: PathLike) -> None:
        """Write the fitted model to a file that `aa_cvx.load` reads, atomically and without pickle.

        Functions among the parameters are left out; `transform` does not need them.

        Parameters
        ----------
        path : path
        """
        check_is_fitted(self)
        write_model(self, path)

    @property
    def arch_coefficients_(self) -> Floats:
        """Each archetype as a convex mix of the samples, of shape (k, n)."""
        check_is_fitted(self)
        return self.sparse_arch_coefficients_.toarray()

    @property
    def _n_features_out(self) -> int:
        return len(self.archetypes_)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "archetypes_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _projector(self) -> Projector:
        check_is_fitted(self)
        return Projector(self.archetypes_, self.scale_, get_backend(self.backend))

    def _checked(self, X: Any, reset: bool) -> Any:
        """Check the shape and the names without a copy; the first pass checks the values."""
        if is_dask(X):
            return validate_data(self, as_source(X), reset=reset, skip_check_array=True)
        X = validate_data(self, X, reset=reset, accept_sparse="csr", ensure_all_finite=False)
        return as_source(X)


def load(path: PathLike) -> ArchetypalAnalysis:
    """Read a model that `ArchetypalAnalysis.save` or ``aa-cvx fit --out`` wrote.

    Parameters
    ----------
    path : path

    Returns
    -------
    ArchetypalAnalysis

    Raises
    ------
    ValueError
        If the file is damaged, is no model file, or comes from a newer version.
    """
    stored = read_model(path)
    model = ArchetypalAnalysis().set_params(**stored.params)
    vars(model).update(stored.attributes)
    return model
