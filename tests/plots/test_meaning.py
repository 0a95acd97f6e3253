import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from aa_cvx import InputError, plots
from aa_cvx.analysis import enrichment, significance
from aa_cvx.plots.style import new_figure
from tests.planted import fitted, planted

X = planted(3, 4, n=100)[0]
MODEL = fitted(X, 3)
ORDER = np.linalg.norm(X - MODEL.archetypes_[1], axis=1).argsort()


@pytest.fixture
def ax():
    return new_figure().subplots()


@pytest.mark.parametrize("variance", [False, True])
def test_the_histogram_holds_every_shuffled_table(ax, variance):
    result = significance(X, MODEL, 7, 0)
    plots.plot_significance(result, variance=variance, ax=ax)
    observed = result.explained_variance_ratio if variance else result.t_ratio
    null = result.variance_null if variance else result.null
    assert ax.lines[0].get_xdata()[0] == observed
    centres = [bar.get_center()[0] for bar in ax.patches for _ in range(int(bar.get_height()))]
    assert centres == pytest.approx(np.sort(null), abs=ax.patches[0].get_width())


def test_numbers_are_averaged_in_bins_of_distance(ax):
    values = np.maximum(X[:, :1], 0)
    plots.plot_enrichment(MODEL, X, sparse.csr_array(values), "A2", ax=ax)
    means = ax.lines[0].get_ydata()
    assert means == pytest.approx(values[ORDER].reshape(10, 10).mean(axis=1))
    assert means[0] == pytest.approx(enrichment(X, MODEL, values).mean_near[1, 0])
    assert ax.get_xlabel() == "Distance from A2"


def test_labels_are_drawn_as_shares(ax):
    labels = pd.Series(np.where(MODEL.labels_ == 1, "_in", "out"), name="side")
    plots.plot_enrichment(MODEL, X, labels, 1, n_bins=4, ax=ax)
    expected = (labels[ORDER] == "_in").to_numpy().reshape(4, 25).mean(axis=1)
    assert ax.lines[0].get_ydata() == pytest.approx(expected)
    assert len(ax.get_legend().texts) == 2


def test_bad_input_names_its_cause(ax):
    with pytest.raises(InputError, match="from 0 to 2"):
        plots.plot_enrichment(MODEL, X, X[:, 0], 3, ax=ax)
    with pytest.raises(InputError, match="one column"):
        plots.plot_enrichment(MODEL, X, X, ax=ax)
    with pytest.raises(InputError, match="no values"):
        plots.plot_enrichment(MODEL, X, X[:, 0] * np.nan, ax=ax)
    with pytest.raises(InputError, match="result of significance"):
        plots.plot_significance(MODEL, ax=ax)
