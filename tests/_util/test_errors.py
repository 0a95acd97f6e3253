import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import aa_cvx
from tests.problems import fast, planted

X, _ = planted(30, 3, 3)


@pytest.mark.parametrize(
    "call",
    [
        lambda: fast(0).fit(X),
        lambda: fast(3).fit(X[0]),
        lambda: fast(3).fit(X * np.nan),
        lambda: fast(3).fit(X).transform(X[:, :2]),
        lambda: fast(3, backend="none").fit(X),
        lambda: aa_cvx.select_k(X[0]),
        lambda: aa_cvx.verify(X, X[:3].T[:2, :2]),
        lambda: aa_cvx.load(__file__),
    ],
)
def test_bad_input_is_an_input_error(call):
    with pytest.raises(aa_cvx.InputError) as caught:
        call()
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    ("call", "own", "standard"),
    [
        (lambda: fast(3, max_iter=1).fit(X), aa_cvx.NotCertifiedWarning, ConvergenceWarning),
        (lambda: fast(3).fit(X[:2]), aa_cvx.DataWarning, UserWarning),
    ],
)
def test_warnings_have_their_own_class_and_point_at_the_caller(call, own, standard):
    with pytest.warns(standard) as caught:
        call()
    assert [(w.category, w.filename) for w in caught] == [(own, __file__)]
    assert issubclass(own, aa_cvx.AaCvxWarning)
