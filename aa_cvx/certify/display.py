"""A fit's certificate, an audit's verdict and a cross-check, as a notebook shows them."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from aa_cvx._util.display import Grid, card, yes_or_no
from aa_cvx._util.naming import archetype_names

if TYPE_CHECKING:
    from aa_cvx.certify.certificate import FitCertificate
    from aa_cvx.certify.cross_check import CrossCheck
    from aa_cvx.certify.verdict import Verification


def of_certificate(certificate: "FitCertificate") -> str:
    """Show the verdict, and what each step could still gain."""
    return card(str(certificate), certificate.ok, _gains(certificate), _context(certificate))


def of_verification(audit: "Verification") -> str:
    """Show the verdict, its reasons, and each archetype's place and gain."""
    names = archetype_names(len(audit.a_gaps))
    repeated = np.zeros(len(names), bool) if audit.repeated is None else audit.repeated
    remarks = np.select([repeated, audit.unused], ["repeated", "unused"], "")
    more = {"in the data's hull": map(yes_or_no, ~audit.outside_hull)}
    more |= {"remark": map(str, remarks)} if any(remarks) else {}
    worst = ", ".join(map(str, audit.worst_rows))
    kind = "have most to gain" if audit.b_gap > audit.threshold else "lie farthest from their mixes"
    return card(
        audit._verdict() if audit.ok else f"{audit._headline}.",
        audit.ok,
        *(() if audit.ok else audit._reasons(names)),
        *audit._caveats(),
        _gains(audit, audit.outside_hull, **more),
        _context(audit),
        worst and f"The rows that {kind}, counting from 0: {worst}.",
        *audit._notes(),
    )


def of_cross_check(check: "CrossCheck") -> str:
    """Show whether the reference solver agrees, and by how much it differs on each step."""
    differences = np.append(check.b_step, check.a_steps)
    rows = [
        [step, "not checked", "", ""]
        if np.isnan(difference)
        else [step, f"{difference:z.2g}", f"{check.threshold:.2g}", yes_or_no(agrees)]
        for step, difference, agrees in zip(
            _steps(len(check.a_steps)),
            differences,
            abs(differences) <= check.threshold,
            strict=True,
        )
    ]
    header = ["final step", "the fit's objective minus the reference's", "limit", "they agree"]
    failing = np.flatnonzero(abs(differences) > check.threshold).tolist()
    return card(str(check), check.ok, Grid([header, *rows], bold=failing))


def _steps(k: int) -> list[str]:
    return ["B-step", *(f"A-step for {name}" for name in archetype_names(k))]


def _gains(
    certificate: "FitCertificate", at_fault: ArrayLike = (), **of_archetypes: Iterable[str]
) -> Grid:
    """List the steps. Those that can gain stand out, as do the archetypes marked `at_fault`."""
    gaps = np.append(certificate.b_gap, certificate.a_gaps)
    within = gaps <= certificate.threshold
    columns = {
        "step": _steps(len(certificate.a_gaps)),
        "could gain at most": map(certificate._share, gaps),
        f"within {certificate._share(certificate.threshold)}": map(yes_or_no, within),
        **{name: ["", *cells] for name, cells in of_archetypes.items()},
    }
    rows = zip(*columns.values(), strict=True)
    bold = [*np.flatnonzero(~within), *np.flatnonzero(at_fault) + 1]
    return Grid([list(columns), *rows], bold=bold)


def _context(certificate: "FitCertificate") -> str:
    floor = f", and no start can end below {certificate.lower_bound:.8g}"
    return (
        f"The objective is {certificate.objective:.8g}{floor * bool(certificate.lower_bound > 0)}."
        + " These bounds are for one step at a time, so another start may still do better."
        * (certificate.ok and not certificate.exact)
    )
