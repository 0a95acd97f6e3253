"""Audit a fit from any tool."""

from aa_cvx.fitting.verify.audit import verify
from aa_cvx.fitting.verify.verdict import Verification

__all__ = ["Verification", "verify"]
