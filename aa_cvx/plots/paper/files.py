"""The files of a reproduction: a figure and CSV tables for each experiment, and the claims."""

from pathlib import Path

from aa_cvx.files.writer import write_csv
from aa_cvx.plots.paper import FIGURES
from aa_cvx.theory.experiments.plan import Outcome


def write_outcome(folder: Path, name: str, outcome: Outcome) -> None:
    """Write NAME.png, and NAME.TABLE.csv for each table."""
    FIGURES[name](outcome.tables).savefig(folder / f"{name}.png", dpi=100, bbox_inches="tight")
    for title, table in outcome.tables.items():
        table.to_csv(folder / f"{name}.{title}.csv", index=False)


def write_claims(folder: Path, outcomes: dict[str, Outcome], introduction: str) -> None:
    """Write claims.csv, and claims.md with the methods and the figures as well."""
    write_csv(
        folder / "claims.csv",
        ["experiment", "paper", "ours", "test", "verdict"],
        [
            [name, claim.paper, claim.ours, claim.test, claim.verdict]
            for name, outcome in outcomes.items()
            for claim in outcome.claims
        ],
    )
    lines = ["# The paper's claims, measured", "", introduction]
    for name, outcome in outcomes.items():
        lines += ["", f"## {name}", "", outcome.method, "", f"![{name}]({name}.png)", ""]
        lines += ["| The paper | Ours | Test | Verdict |", "|---|---|---|---|"]
        lines += [f"| {c.paper} | {c.ours} | {c.test} | {c.verdict} |" for c in outcome.claims]
    (folder / "claims.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
