"""Released paths of `aa_cvx.verify` and `aa_cvx.Verification`."""

from aa_cvx.certify.verdict import Verification as Verification
from aa_cvx.certify.verification import verify as verify
