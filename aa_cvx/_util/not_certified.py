"""The one warning that needs scikit-learn, apart from the others because that is slow to import."""

from sklearn.exceptions import ConvergenceWarning

from aa_cvx._util.errors import AaCvxWarning


class NotCertifiedWarning(AaCvxWarning, ConvergenceWarning):
    """An answer is returned without its certificate. The message gives the cause."""
