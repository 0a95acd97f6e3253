"""The scikit-learn face of the fit."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from aa_cvx._util.atomic import PathLike
from aa_cvx._util.checks import (
    Floats,
    as_flag,
    as_floats,
    as_matrix,
    as_sample_weight,
    dense,
    draw_seed,
    unmasked,
)
from aa_cvx._util.errors import (
    DataWarning,
    InputError,
    SolverWarning,
    StorageWarning,
    as_input_errors,
    warn,
)
from aa_cvx._util.memory import require_room_for_archetypes
from aa_cvx._util.naming import archetype_names, component_names, feature_names, naming
from aa_cvx._util.threads import single_threaded_blas
from aa_cvx.attributes import fitted_attributes
from aa_cvx.backends.registry import BackendLike
from aa_cvx.data import as_source, is_dask
from aa_cvx.data.entry_weights import by_column_name
from aa_cvx.far_rows import warn_of_far_rows
from aa_cvx.fitting.settings import Settings
from aa_cvx.fitting.step_checker import StepChecker
from aa_cvx.fitting.stepping import Step
from aa_cvx.model.entry_losses import Loss
from aa_cvx.model.losses import RowLoss
from aa_cvx.model.model import Model
from aa_cvx.model.options import options_among
from aa_cvx.model.problem import data_for
from aa_cvx.model.rules import RuleFunction
from aa_cvx.model_file import LATER_ATTRIBUTES, read_model, write_model
from aa_cvx.preparation import require_unprepared
from aa_cvx.search.checkpoint import Checkpoint
from aa_cvx.search.fit import fit
from aa_cvx.search.step_by_step import steps_of
from aa_cvx.steps.new_rows import NewRows

_MOST_BYTES_FETCHED = 2**30


class ArchetypalAnalysis(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Describe data by k extreme points, each a convex mix of samples.

    With W the coefficients and Z = arch_coefficients·X the archetypes, it minimises

        (1/n) ‖X − W·Z‖² + (α/k) Σ_l ‖z_l − z̄‖²

    by alternating between W (the B-step) and each row of Z (the A-steps), until a certificate
    shows that no single step can gain more than ``tol`` times the objective.

    Parameters
    ----------
    n_archetypes : int
        The number k of archetypes.
    alpha : float
        α, the weight of the variance penalty, which draws the archetypes together. It has no unit.
    backend : str, Backend or callable
        The solver of the last descent; see `available_backends`. It gets the rows that a known
        support does not settle. The search before it is run by ``"active-set"``, unless a rule
        needs CVXPY, and mostly ends so near the optimum that the last descent only confirms it.
    backend_only : bool
        Send every row of every step of every start to `backend`. No row is spared because its
        last support is still optimal, and the compiled solver takes no part. The backend is asked
        for rough answers, which our polishing finishes.
    raw : bool
        As `backend_only`, but ask for the accuracy that the fit needs, and use the answers as they
        come. The only repair is their projection onto the simplex.
    init : {"aa++", "furthest-sum", "random"} or array-like of shape (k, d)
        How starts are drawn, or the one start itself.
    n_init : int or "auto"
        How many starts the search draws before it tries swaps. ``"auto"`` draws up to 12, or 24 on
        large data, and stops sooner if they agree. With 1 there is no search, and the compiled
        solver takes no part.
    accelerate : bool
        False makes the descent the paper's plain alternation: exact steps, and no look-ahead.
    max_iter : int
        The most iterations that one descent may take. The count begins anew on each subsample.
    tol : float
        The most that one step may still gain in a certified fit, as a share of the objective.
    standardize : bool
        Measure distances after dividing each column by its standard deviation. Archetypes stay
        in the data's units; the objective and the certificate are in the standardised ones.
    random_state : int, numpy.random.Generator, numpy.random.RandomState or None
        The same integer gives exactly the same result.
    verbose : bool
        Show a progress bar on standard error.
    cross_check : bool or "all"
        Solve the final subproblems again, with the reference solver and with the unaided backend,
        and compare. With ``"all"``, do so for every step of the backend's descent.
    constraints : callable, optional
        ``constraints(a, j)`` returns a list of convex CVXPY constraints on archetype j, given as
        the expression `a` of shape (d,) in the data's units.
    penalty : callable, optional
        ``penalty(a, j)`` returns a convex CVXPY expression, which is added to the objective.
    archetype_rules : callable, optional
        ``archetype_rules(Z)`` returns a list of convex CVXPY constraints, and of scalar expressions
        to add to the objective, on all archetypes at once. Z has shape (k, d), in the data's units.
    coefficient_rules : callable, optional
        ``coefficient_rules(W, rows)`` returns such a list for the coefficients W of some rows, at
        the positions `rows` in the fitted X. It must rule each row on its own, and its expressions
        count with the loss's 1/n. In `transform`, `rows` is None.
    fixed_archetypes : array-like of shape (f, d), optional
        The first f of the k archetypes. They stay put, may lie outside the hull, and take no rules.
    loss : {"squared", "huber", "bernoulli", "poisson"}, aa_cvx.model.Loss or aa_cvx.model.RowLoss
        Huber's loss of a row at the distance r is r² up to δ, and 2δr − δ² beyond. Bernoulli's is
        for yes/no answers, and Poisson's for counts.
    huber_threshold : float, optional
        Huber's δ, in the units of the distances. By default it is estimated from the data.
    missing : {"error", "model"}
        With ``"model"``, NaN and masked entries count for nothing; `impute` fills them in.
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
    names : sequence of str, optional
        What tables, plots and messages call the k archetypes, in the order of `archetypes_`. By
        default they are A1 to Ak. ``set_params(names=...)`` names those of a fitted model.

    Attributes
    ----------
    archetypes_ : ndarray of shape (k, d)
        The archetypes Z, sorted by their first column, then their second, and so on. Fixed
        archetypes come first. Under rules they are not sorted, so row j is the rules' archetype j.
    coefficients_ : ndarray of shape (n, k)
        Each sample as a convex mix of the archetypes.
    arch_coefficients_ : ndarray of shape (k, n)
        Each archetype as a convex mix of the samples. It is built when asked for.
    sparse_arch_coefficients_ : scipy.sparse.csr_array of shape (k, n)
        The same, as it is stored.
    labels_ : ndarray of shape (n,)
        The archetype with each sample's largest coefficient.
    objective_ : float
        The value that was minimised, with all its penalties.
    rss_ : float
        The residual sum of squares, Σ weight·‖x − Zᵀw‖².
    explained_variance_ratio_ : float
        One minus `rss_` over the total sum of squares.
    certificate_ : FitCertificate
        Bounds on what each step could still gain.
    converged_ : bool
        ``certificate_.ok``. When it is False, `fit` gives a NotCertifiedWarning.
    cross_check_ : CrossCheck or None
        The result of ``cross_check``. A certified fit warns unless it is ``ok`` and ``backend_ok``.
    n_iter_ : int
        The iterations of the last descent, on all the data.
    history_ : tuple of Iteration
        The objective and the archetypes after each of them.
    b_step_work_, a_step_work_ : Work
        How many of that descent's subproblems went to the backend, and how many we polished.
    last_descent_ : LastDescent or None
        Which backend that was, and how its answers were used. Models from before 0.3 have None.
    search_ : Search or None
        Which solver chose the start, how many optima it met, and how often it met the best. It is
        None if there was no search.
    mean_ : ndarray of shape (d,)
        The columns' means.
    scale_ : ndarray of shape (d,)
        What the columns are divided by, which is one unless ``standardize`` is set.
    column_weights_ : ndarray of shape (d,), or None
        Each column's mean ``entry_weight``, which `transform` and `score` use by default.
    weighs_single_entries_ : bool
        Whether ``entry_weight`` had a row for each row of X. Only its columns' means are kept.
    gap_values_ : ndarray or None
        The values that stand in for X's missing ones, row by row. ``X[np.isnan(X)] = gap_values_``
        gives the table of which the archetypes are mixes.
    omitted_options_ : tuple of str
        For a loaded model, the options that were code and so were not saved.
    huber_threshold_ : float or None
        The δ of Huber's loss, as given or as estimated.
    huber_weights_ : ndarray of shape (n,), or None
        min(1, δ/r) for each row under Huber's loss; small weights mark outliers.
    peeled_ : boolean ndarray of shape (n,), or None
        The rows that `peel` left out. They still get coefficients.
    archetypoid_rows_ : ndarray of shape (k − f,), or None
        The row of X that each learned archetype is.
    preparation_ : Preparation or None
        What ``aa-cvx fit`` did to the table before the fit. Such a model takes rows in the table's
        own columns, and its other attributes are in the prepared ones; see `prepared`.
    n_features_in_ : int
        The number d of columns.
    feature_names_in_ : ndarray of shape (d,)
        The columns' names. The attribute exists only if X had names.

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
        backend_only: bool = False,
        raw: bool = False,
        init: str | ArrayLike = "aa++",
        n_init: int | str = "auto",
        accelerate: bool = True,
        max_iter: int = 5000,
        tol: float = 1e-7,
        standardize: bool = False,
        random_state: Any = None,
        verbose: bool = False,
        cross_check: bool | str = False,
        constraints: RuleFunction | None = None,
        penalty: RuleFunction | None = None,
        archetype_rules: RuleFunction | None = None,
        coefficient_rules: RuleFunction | None = None,
        fixed_archetypes: ArrayLike | None = None,
        loss: str | RowLoss | Loss = "squared",
        huber_threshold: float | None = None,
        missing: str = "error",
        peel: float = 0.0,
        relax: float = 0.0,
        archetypoids: bool = False,
        checkpoint: PathLike | None = None,
        checkpoint_interval: float = 10.0,
        names: Sequence[str] | None = None,
    ) -> None:
        self.n_archetypes = n_archetypes
        self.alpha = alpha
        self.backend = backend
        self.backend_only = backend_only
        self.raw = raw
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
        self.archetype_rules = archetype_rules
        self.coefficient_rules = coefficient_rules
        self.fixed_archetypes = fixed_archetypes
        self.loss = loss
        self.huber_threshold = huber_threshold
        self.missing = missing
        self.peel = peel
        self.relax = relax
        self.archetypoids = archetypoids
        self.checkpoint = checkpoint
        self.checkpoint_interval = checkpoint_interval
        self.names = names

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        entry_weight: ArrayLike | None = None,
    ) -> ArchetypalAnalysis:
        """Find the archetypes.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n, d)
            The data, with a sample in each row. It is never changed.
        y : ignored
        sample_weight : array-like of shape (n,), optional
            Weights s replace 1/n by s_i/Σs. A row of weight zero is absent, from the hull too.
        entry_weight : array-like that broadcasts to X, optional
            A factor on each entry's loss: a weight for each column, or 1/σ² for each measurement.

        Returns
        -------
        self
        """
        with self._unchanged_on_error():
            given, X = X, self._checked(X, reset=True)
            entry_weight = by_column_name(entry_weight, getattr(given, "columns", None))
            weights, names = as_sample_weight(sample_weight, X.shape[0]), self._column_names
            model, settings = self._model_and_settings(X.shape[1])
            require_room_for_archetypes(model.k, X.shape[0], rows_in_memory=not is_dask(X))
            archetype_names(model.k, self.names)  # Bad names are refused before the work.
            checks_all = isinstance(self.cross_check, str) and self.cross_check == "all"
            is_checked = checks_all or as_flag(self.cross_check, "cross_check, unless it is 'all',")
            settings = replace(settings, watcher=StepChecker() if checks_all else None)
            seed, checkpoint = draw_seed(self.random_state), None
            if self.checkpoint is not None:
                checkpoint = Checkpoint(
                    self.checkpoint, self.checkpoint_interval, self.random_state
                )
            with single_threaded_blas(), naming(names):
                data, self.peeled_ = data_for(model, X, weights, entry_weight)
                descent, self.search_ = fit(model, data, settings, seed, checkpoint, self.verbose)
                total = data.n_present if weights is None else weights[data.present()].sum()
                self.__dict__.update(fitted_attributes(descent, float(total), is_checked))
            self.weighs_single_entries_ = np.shape(entry_weight)[:-1] > (1,)
            self.omitted_options_ = ()
            self._name_the_results(self.names)
            self.__dict__.pop("reading_", None)  # How the command line read an earlier fit's table.
            earlier, self.preparation_ = vars(self).get("preparation_"), None
        if earlier is not None:
            message = (
                f"This fit is of X as it is. The earlier one was of a table in which {earlier}."
            )
            warn(message, DataWarning)
        with naming(names):
            descent.warn_of_failures(self.certificate_)
            warn_of_far_rows(descent.steps.problem, vars(self))
        check = self.cross_check_
        if check and self.converged_ and (not check.ok or check.backend_ok is False):
            warn(str(check), SolverWarning)
        return self

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Fit, and return the rows' coefficients, of shape (n, k).

        They are those of `transform`, unless rules or entry weights single out the fitted rows.
        Then they are `coefficients_`. The arguments are those of `fit`.
        """
        self.fit(X, y, **fit_params)
        if self.coefficient_rules or self.weighs_single_entries_:
            return self.coefficients_.copy()
        return self.transform(X)

    def iter_steps(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        entry_weight: ArrayLike | None = None,
    ) -> Iterator[Step]:
        """Run one start of this model on all of X, pausing after each B-step and each A-step.

        It drives the same loop as `fit` with ``n_init=1``, but never on a subsample, and leaves the
        estimator as it is. Fixed archetypes take no A-step. For archetypoids, the B-steps of the
        swaps follow.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The data, with a sample in each row.
        sample_weight, entry_weight : array-like, optional
            As for `fit`.

        Returns
        -------
        iterator of Step
            Each has ``to_cvxpy()``.
        """
        entry_weight = by_column_name(entry_weight, getattr(X, "columns", None))
        table = as_matrix(dense(X), "X", allow_nan=self.missing == "model")
        model, settings = self._model_and_settings(table.shape[1])
        return steps_of(model, settings, table, sample_weight, self.random_state, entry_weight)

    def transform(self, X: Any, entry_weight: ArrayLike | None = None) -> Any:
        """Write each row x as the nearest convex mix of the archetypes: min ‖x − Zᵀw‖².

        With k > d + 1 several mixes can give the nearest point. This takes the most even one, with
        the least ‖w‖, which can differ from `coefficients_`. No row's answer depends on the other
        rows, and a row that cannot be certified gives a NotCertifiedWarning. A likelihood, weights,
        missing values and the rules for new rows count as they do in `fit`.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (m, d)
            The rows to write as mixes.
        entry_weight : array-like that broadcasts to X, optional
            By default, `column_weights_`.

        Returns
        -------
        ndarray of shape (m, k)
            For a Dask array, a lazy one.
        """
        return self._on_new_rows(X, entry_weight, NewRows.coefficients)

    def impute(self, X: Any, entry_weight: ArrayLike | None = None) -> Any:
        """Return a copy of X in which each missing entry has its value in the row's mix W·Z.

        Parameters
        ----------
        X : array-like of shape (m, d)
            It may have gaps even if the fitted table had none.
        entry_weight : array-like that broadcasts to X, optional
            The entries' weights. By default, `column_weights_`.

        Returns
        -------
        ndarray of shape (m, d)
            A pandas DataFrame gives one with the same labels.
        """
        require_unprepared(self)

        def filled(new_rows: NewRows, source: Any) -> Floats:
            table = as_floats(source, "X")
            return np.where(
                np.isnan(table), new_rows.coefficients(source) @ self.archetypes_, table
            )

        table = self._on_new_rows(X, entry_weight, filled, missing="model")
        return type(X)(table, X.index, X.columns) if hasattr(X, "iloc") else table

    def inverse_transform(self, X: Any) -> Any:
        """Return the points W·Z that coefficients stand for.

        Parameters
        ----------
        X : array-like of shape (m, k)
            The coefficients W.

        Returns
        -------
        ndarray of shape (m, d)
            Z is that of `to_frame`, in the data's own columns.
        """
        check_is_fitted(self)
        coefficients = as_source(X) if is_dask(X) else as_matrix(X, "X")
        if coefficients.shape[1] != len(self.archetypes_):
            raise InputError(
                f"X has {coefficients.shape[1]} columns, but coefficients need one for each of "
                f"the {len(self.archetypes_)} archetypes."
            )
        return coefficients @ self._own_archetypes

    def score(
        self,
        X: Any,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        entry_weight: ArrayLike | None = None,
    ) -> float:
        """Return minus the mean squared distance from the rows to the archetypes' hull.

        Higher is better. The penalty is left out, so that scores compare across α. Under a
        likelihood or another `Loss`, it is minus the mean of that loss.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (m, d)
            The rows to score.
        y : ignored
        sample_weight : array-like of shape (m,), optional
            The rows' weights, as for `ArchetypalAnalysis.fit`.
        entry_weight : array-like that broadcasts to X, optional
            The entries' weights. By default, `column_weights_`.

        Returns
        -------
        float
        """

        def error(new_rows: NewRows, source: Any) -> float:
            return new_rows.mean_loss(source, as_sample_weight(sample_weight, source.shape[0]))

        return -self._on_new_rows(X, entry_weight, error)

    def to_frame(self) -> Any:
        """Return the archetypes as a labelled table, in the data's units.

        Returns
        -------
        pandas.DataFrame of shape (k, d)
            Its rows have the `names`, or else A1 to Ak. Its columns have the data's names, or else
            x0, x1 and so on.
        """
        import pandas as pd

        check_is_fitted(self)
        k, d = self._own_archetypes.shape
        columns = getattr(self, "feature_names_in_", feature_names(d))
        index = pd.Index(archetype_names(k, self.names), name="archetype")
        return pd.DataFrame(self._own_archetypes, index, columns, copy=True)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Name the columns of `transform`: by `names`, or else as scikit-learn does.

        Parameters
        ----------
        input_features : array-like of str, optional
            Only checked against the columns that were fitted.

        Returns
        -------
        ndarray of str, of shape (k,)
        """
        numbered = super().get_feature_names_out(input_features)
        if self.names is None:
            return numbered
        return np.array(archetype_names(len(numbered), self.names), dtype=object)

    def prepared(self, X: Any) -> tuple[ArchetypalAnalysis, Any]:
        """Return the model and the rows as the fit saw them, for the analyses and the plots.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (m, d)
            Rows in the table's own columns.

        Returns
        -------
        model : ArchetypalAnalysis
            A copy without `preparation_`, which takes prepared rows. If there is no preparation,
            this model and X are returned as they are.
        rows : ndarray, sparse matrix or DataFrame
            The prepared rows. A pandas DataFrame gives one with the same index.
        """
        check_is_fitted(self)
        if self.preparation_ is None:
            return self, X
        with naming(self._column_names):
            rows = self.preparation_.transform(self._checked(X, reset=False))
        model = copy.copy(self)
        model.preparation_, model.n_features_in_ = None, rows.shape[1]
        vars(model).pop("reading_", None)
        if self.preparation_.axes is not None:
            vars(model).pop("feature_names_in_", None)
            if hasattr(X, "iloc"):
                model.feature_names_in_ = np.array(component_names(rows.shape[1]), dtype=object)
        return model, type(X)(rows, X.index, model._column_names) if hasattr(X, "iloc") else rows

    def set_params(self, **params: Any) -> ArchetypalAnalysis:
        """Change parameters, as in scikit-learn. New `names` also reach a fitted model's results.

        Parameters
        ----------
        **params
            Arguments of the constructor.

        Returns
        -------
        self
        """
        k = params.get("n_archetypes", self.n_archetypes)
        if "names" in params and self.__sklearn_is_fitted__() and k == len(self.archetypes_):
            self._name_the_results(params["names"])
        return super().set_params(**params)

    def save(self, path: PathLike) -> None:
        """Write the fitted model to a file that `aa_cvx.load` reads, atomically and without pickle.

        Functions among the parameters are left out. The loaded model warns if it needs one.

        Parameters
        ----------
        path : path
            Where to write. A file that is already there is replaced.
        """
        check_is_fitted(self)
        write_model(self, path)

    @property
    def arch_coefficients_(self) -> Floats:
        """Each archetype as a convex mix of the samples, of shape (k, n)."""
        check_is_fitted(self)
        return self.sparse_arch_coefficients_.toarray()

    @property
    def _own_archetypes(self) -> Floats:
        return self.archetypes_ if self.preparation_ is None else self.preparation_.archetypes

    @property
    def _n_features_out(self) -> int:
        return len(self.archetypes_)

    def __getstate__(self) -> dict[str, Any]:
        """Fetch the arrays of a fit on Dask, since a pickle outlives the cluster."""
        state = dict(super().__getstate__())
        for name in [name for name, value in state.items() if is_dask(value)]:
            lazy = state.pop(name)
            with suppress(Exception):  # The cluster may be gone, and Dask then raises many things.
                if lazy.nbytes <= _MOST_BYTES_FETCHED:
                    state[name] = lazy.compute()
            if name not in state:
                warn(f"{name} stays on the cluster; transform gives it again.", StorageWarning)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give a pickle from an earlier release the defaults of what it lacks."""
        fitted = LATER_ATTRIBUTES if "archetypes_" in state else {}
        super().__setstate__(vars(ArchetypalAnalysis()) | fitted | state)

    def __copy__(self) -> ArchetypalAnalysis:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "archetypes_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "model"
        return tags

    @property
    def _column_names(self) -> Any:
        return getattr(self, "feature_names_in_", None)

    @contextmanager
    def _unchanged_on_error(self) -> Iterator[None]:
        """New column names must not stand beside the old archetypes."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _name_the_results(self, names: Any) -> None:
        names = None if names is None else tuple(archetype_names(len(self.archetypes_), names))
        for attribute in "certificate_", "cross_check_":
            if (result := getattr(self, attribute)) is not None:
                setattr(self, attribute, replace(result, names=names))

    def _model_and_settings(self, n_columns: int) -> tuple[Model, Settings]:
        parameters = self.__dict__
        model = Model.of(self.n_archetypes, n_columns, **options_among(parameters))
        return model, Settings.of(parameters, model.k, n_columns)

    def _on_new_rows(
        self, X: Any, entry_weight: Any, use: Callable[[NewRows, Any], Any], **changes: Any
    ) -> Any:
        """Call `use` with the rows, and with what writes them as mixes."""
        check_is_fitted(self)
        source, names = self._checked(X, reset=False), self._column_names
        entry_weight = by_column_name(entry_weight, getattr(X, "columns", names))
        with naming(names):
            if self.preparation_ is not None:
                source = self.preparation_.transform(source)
            return use(NewRows(self, source, entry_weight, **changes), source)

    def _checked(self, X: Any, reset: bool) -> Any:
        """Check the shape and the names without a copy; the first pass checks the values."""
        with as_input_errors():
            if is_dask(X):
                import pandas as pd

                source = as_source(X)
                named = pd.DataFrame(columns=X.columns) if hasattr(X, "columns") else source
                validate_data(self, named, reset=reset, skip_check_array=True)
                return source
            X = validate_data(
                self, unmasked(X), reset=reset, accept_sparse="csr", ensure_all_finite=False
            )
            return as_source(X)


def load(path: PathLike) -> ArchetypalAnalysis:
    """Read a model that `ArchetypalAnalysis.save` or ``aa-cvx fit --out`` wrote.

    Parameters
    ----------
    path : path
        The model file.

    Returns
    -------
    ArchetypalAnalysis

    Raises
    ------
    InputError
        If the file is damaged, is no model file, or comes from a newer version.
    """
    stored = read_model(path)
    model = ArchetypalAnalysis().set_params(**stored.params)
    model.__dict__.update(stored.attributes)
    return model
