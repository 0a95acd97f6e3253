"""A fitted model's parameters and attributes in an archive. See docs/model-file.md."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from aa_cvx._util.archive import read_archive, write_archive
from aa_cvx._util.atomic import PathLike
from aa_cvx._util.errors import InputError, StorageWarning, warn
from aa_cvx._util.messages import worded
from aa_cvx._util.naming import archetype_names
from aa_cvx.backends import ActiveSet, CvxpyBackend, GradientFlow, ProjectedGradient, Work
from aa_cvx.certify.certificate import FitCertificate
from aa_cvx.certify.cross_check import CrossCheck, OwnAnswers
from aa_cvx.certify.step_checks import StepChecks
from aa_cvx.data import is_dask
from aa_cvx.data.entry_weights import as_entry_weight
from aa_cvx.fitting.history import Iteration, LastDescent
from aa_cvx.model.entry_losses import Bernoulli, Loss, Poisson
from aa_cvx.model.losses import RowLoss
from aa_cvx.model.options import OPTIONS
from aa_cvx.preparation import Preparation
from aa_cvx.search.optima import Leg, Search

VERSION = 5
# What a model that an earlier release stored gets for the attributes that it lacks.
LATER_ATTRIBUTES: dict[str, Any] = {
    "weighs_single_entries_": False,
    "search_": None,
    "last_descent_": None,
    "column_weights_": None,
    "gap_values_": None,
    "omitted_options_": (),
    "preparation_": None,
}

_BACKENDS = (ActiveSet, GradientFlow, ProjectedGradient)
_PLAIN_LOSSES = (Bernoulli, Poisson)
# The only classes that a model file can name. Their names and fields are part of the format.
_RESULTS = (CrossCheck, FitCertificate, LastDescent, Leg, OwnAnswers, Search, StepChecks, Work)
_RECORDS = (*_BACKENDS, *_PLAIN_LOSSES, *_RESULTS, Preparation)


@dataclass(frozen=True, eq=False)
class StoredModel:
    """What rebuilds an estimator: its constructor's arguments, and its fitted attributes."""

    params: dict[str, Any]
    attributes: dict[str, Any]


def write_model(model: Any, path: PathLike) -> None:
    """Write a fitted estimator atomically, without what is code or belongs to this process."""
    attributes = {name: value for name, value in vars(model).items() if _is_fitted_name(name)}
    params = model.get_params(deep=False)
    params["backend"] = _stored_backend(params["backend"])
    if _is_local("loss", params["loss"]):
        warn("A model file holds no code, so set the loss again after loading.", StorageWarning)
    omitted = [name for name, value in params.items() if _is_local(name, value)]
    omitted += [name for name, value in attributes.items() if is_dask(value)]
    attributes["history_"] = _packed(attributes["history_"])
    names = params.pop("names", None)
    params = {name: _plain(value) for name, value in params.items() if name not in omitted}
    params["names"] = None if names is None else archetype_names(len(model.archetypes_), names)
    contents = {
        "params": params,
        "attributes": {name: value for name, value in attributes.items() if name not in omitted},
        "omitted": omitted,
    }
    write_archive(path, contents, kind="model", version=VERSION, records=_RECORDS)


def read_model(path: PathLike) -> StoredModel:
    """Read what `write_model` wrote.

    Raises
    ------
    InputError
        If the file is damaged, is no model file, or is of a newer version.
    """
    contents = read_archive(path, kind="model", version=VERSION, records=_RECORDS)
    try:
        params, attributes = dict(contents["params"]), dict(contents["attributes"])
        params = {name: value for name, value in params.items() if not _is_local(name, value)}
        if isinstance(backend := params["backend"], dict):
            form, options = backend.get("form", "auto"), _numeric(backend["options"])
            params["backend"] = CvxpyBackend(backend["solver"], form=form, **options)
        attributes["history_"] = _unpacked(**attributes["history_"])
        attributes |= {name: v for name, v in LATER_ATTRIBUTES.items() if name not in attributes}
        omitted = [*attributes["omitted_options_"], *contents["omitted"]]
        attributes["omitted_options_"] = tuple(name for name in OPTIONS if name in omitted)
        _check(attributes)
        archetype_names(len(attributes["archetypes_"]), params.get("names"))
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged: it does not hold a whole model ({error}). Save the model anew."
        ) from error
    return StoredModel(params, attributes)


def _is_fitted_name(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


def _is_local(name: str, value: Any) -> bool:
    """Tell whether a parameter is code, a random generator or a path on this machine."""
    is_object = isinstance(value, RowLoss | Loss | np.random.Generator | np.random.RandomState)
    is_object &= type(value) not in _PLAIN_LOSSES
    return callable(value) or is_object or (name == "checkpoint" and value is not None)


def _plain(value: Any) -> Any:
    """Turn array-likes of any kind, such as a DataFrame of archetypes, into arrays."""
    is_array = hasattr(value, "__array__") and not np.isscalar(value)
    return np.asarray(value, np.float64) if is_array or isinstance(value, list | tuple) else value


def _numeric(options: dict[str, Any]) -> dict[str, Any]:
    """Keep numbers and flags. Text options can name files for a solver to write."""
    return {name: value for name, value in options.items() if isinstance(value, Real | np.bool_)}


def _stored_backend(backend: Any) -> Any:
    if isinstance(backend, str) or type(backend) in _BACKENDS:
        return backend
    if type(backend) is not CvxpyBackend:
        warn(
            "A backend of your own is code, which a model file never holds. The saved model uses "
            f"'osqp' until you {worded('call set_params(backend=...)', 'give --backend')}.",
            StorageWarning,
        )
        return "osqp"
    options = _numeric(backend.options)
    if lost := [name for name in backend.options if name not in options]:
        warn(
            f"A model file holds only numeric solver options, so not {', '.join(lost)}.",
            StorageWarning,
        )
    return {"solver": backend.solver, "form": backend.form, "options": options}


def _packed(history: Sequence[Iteration]) -> dict[str, np.ndarray]:
    """Put thousands of iterations into three arrays."""
    kept = [number for number, step in enumerate(history) if step.archetypes is not None]
    return {
        "objectives": np.array([step.objective for step in history], dtype=np.float64),
        "kept": np.array(kept, dtype=np.int64),
        "archetypes": np.array([history[number].archetypes for number in kept]),
    }


def _unpacked(
    objectives: np.ndarray, kept: np.ndarray, archetypes: np.ndarray
) -> tuple[Iteration, ...]:
    at = dict(zip(kept.tolist(), archetypes, strict=True))
    return tuple(Iteration(value, at.get(n)) for n, value in enumerate(objectives.tolist()))


def _check(attributes: dict[str, Any]) -> None:
    """Refuse attributes with which `transform` would fail obscurely, or be wrong."""
    if not all(map(_is_fitted_name, attributes)):
        raise InputError("it sets more than fitted attributes")
    archetypes, mean, scale = (attributes[name] for name in ("archetypes_", "mean_", "scale_"))
    k, d = archetypes.shape
    preparation = attributes["preparation_"]
    n_own = d if preparation is None else _own_columns(preparation, k, d)
    names = attributes.get("feature_names_in_", [""] * n_own)
    agree = (
        mean.shape == scale.shape == (d,) and attributes["n_features_in_"] == len(names) == n_own
    )
    if not k or not agree or not all(isinstance(name, str) for name in names):
        raise InputError("its columns disagree")
    if not np.isfinite(np.vstack([archetypes, mean, scale])).all() or (scale <= 0).any():
        raise InputError("its archetypes or scales are not finite")
    as_entry_weight(attributes["column_weights_"], (1, d))


def _own_columns(preparation: Any, k: int, d: int) -> int:
    """Return how many columns a preparation takes, if it is whole and leads to the fitted d."""
    (n_own,) = preparation.mean.shape
    shapes = [(preparation.mean, (n_own,)), (preparation.archetypes, (k, n_own))]
    if preparation.axes is not None or n_own != d:
        shapes += [(preparation.centre, (n_own,)), (preparation.axes, (d, n_own))]
    if not all(array.shape == shape and np.isfinite(array).all() for array, shape in shapes):
        raise InputError("its preparation does not lead to its columns")
    return int(n_own)
