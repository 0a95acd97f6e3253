"""A QP's certificate and its KKT table, as a notebook shows them."""

from typing import TYPE_CHECKING

from aa_cvx._util.display import Grid, card, yes_or_no

if TYPE_CHECKING:
    from aa_cvx.qp.certificate import Certificate
    from aa_cvx.qp.kkt import KKTTable

_HEADINGS = {
    "weight": "weight w",
    "gradient": "gradient g",
    "multiplier": "multiplier λ",
    "solver_multiplier": "the solver's λ",
    "active": "w ≥ 0 is active",
    "complementarity": "λ·w",
}


def of_certificate(certificate: "Certificate") -> str:
    """Show the verdict and its two conditions."""
    return card(verdict(certificate), certificate.ok, conditions(certificate))


def of_kkt_table(table: "KKTTable") -> str:
    """Show the verdict, and the points of the targets with the largest gaps."""
    certificate, columns, targets = table.certificate, table._columns(), table._targets_shown()
    (m, q), parts = table.weights.shape, list[Grid | str]()
    for target in targets:
        points = table._points_shown(target)
        rows = [
            [point, *(kkt_cell(name, values[target, point]) for name, values in columns.items())]
            for point in points
        ]
        theirs = (
            f" (the solver's is {table.duals.sum_multiplier[target]:.5g})" if table.duals else ""
        )
        caption = (
            f"Target {target} has a duality gap of {certificate.gap[target]:.3g}. The multiplier ν "
            f"of the sum is {table.sum_multiplier[target]:z.5g}{theirs}."
        )
        parts.append(Grid([["point", *map(_HEADINGS.get, columns)], *rows], caption))
    if m > len(targets):
        parts.append(f"These are the {len(targets)} largest gaps among the {m:,} targets.")
    if q > len(points):
        parts.append(f"Of the {q:,} points, the {len(points)} that matter most are shown.")
    if m > len(targets) or q > len(points):
        parts.append("to_frame() has the whole table.")
    headline = f"The KKT conditions {'hold' if table.ok else 'fail'}: {_finding(certificate)}."
    return card(headline, table.ok, *parts, conditions(certificate))


def verdict(certificate: "Certificate") -> str:
    """Say in one sentence whether the weights are certified, and why."""
    return f"{'Certified' if certificate.ok else 'Not certified'}: {_finding(certificate)}."


def conditions(certificate: "Certificate") -> Grid:
    """Set each of the two figures beside its limit."""
    figures = [
        ("infeasibility", certificate.infeasibility, certificate.feasibility_tol),
        ("relative gap", certificate.relative_gap, certificate.tol),
    ]
    rows = [[name, f"{x:.3g}", f"{limit:g}", yes_or_no(x <= limit)] for name, x, limit in figures]
    failing = [row for row, (_, x, limit) in enumerate(figures) if not x <= limit]
    return Grid([["", "value", "limit", "within the limit"], *rows], bold=failing)


def _finding(certificate: "Certificate") -> str:
    gap, among_many = certificate.gap.max(), "each target's" if certificate.ok else "a target's"
    whose = "the" if len(certificate.gap) == 1 else among_many
    if certificate.infeasibility == float("inf"):
        return "some weights are not finite"
    if not certificate.infeasibility <= certificate.feasibility_tol:
        return "a weight is negative, or the weights do not sum to one"
    if certificate.ok:
        return f"the weights are feasible, and {whose} objective is within {gap:.2g} of its minimum"
    return f"{whose} objective may be up to {gap:.3g} above its minimum"


def kkt_cell(name: str, value: float) -> str:
    """Write a value of the KKT table's column of this name."""
    return yes_or_no(value) if name == "active" else f"{value:z.5g}"
