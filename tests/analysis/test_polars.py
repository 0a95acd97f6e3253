import numpy as np
import pytest

from aa_cvx import InputError, plots, verify
from aa_cvx.analysis import describe, enrichment, significance
from aa_cvx.plots.style import new_figure
from tests.planted import fitted, planted

pl = pytest.importorskip("polars")
X = pl.DataFrame(planted(3, 3, n=60)[0], schema=["u", "v", "w"], orient="row")


def test_frames_go_in_and_come_out():
    model, plain = fitted(X, 3).set_output(transform="polars"), fitted(X.to_pandas(), 3)
    mixes = model.transform(X)
    assert isinstance(mixes, pl.DataFrame)
    np.testing.assert_allclose(mixes, plain.coefficients_, atol=1e-3)
    np.testing.assert_allclose(model.inverse_transform(mixes), X, atol=0.1)
    assert verify(X, model).ok
    assert describe(X, model) == describe(X.to_pandas(), plain)
    assert significance(X, model, 3, 0).p_value == 1 / 4


def test_features_and_labels_keep_their_names_types_and_gaps():
    model = fitted(X, 3)
    kinds = [None, *np.array(["a", "b", "c"])[model.labels_[1:]]]
    features = pl.DataFrame({"kind": kinds, "count": [None, *model.labels_[1:].tolist()]})
    features = features.with_columns(level=pl.col("kind").cast(pl.Categorical))
    frame = enrichment(X, model, features).to_frame()
    assert frame.equals(enrichment(X, model, features.to_pandas()).to_frame())
    assert {"kind = a", "level = a", "count"} <= set(pl.from_pandas(frame)["feature"])
    ax = plots.plot_polytope(model, X, labels=features["kind"], ax=new_figure().subplots())
    assert ax.get_legend().get_title().get_text() == "kind"


def test_frames_that_cannot_be_fitted_are_named():
    with pytest.raises(InputError, match="collect"):
        describe(X.lazy(), fitted(X, 3))
    with pytest.raises(InputError, match="collect"):
        fitted(X.lazy(), 3)
    with pytest.raises(InputError, match="words"):
        fitted(X.with_columns(note=pl.lit("words")), 3)
