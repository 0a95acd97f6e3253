"""Make the benchmark's tables and plot from the stored rows alone. Nothing is fitted here."""

import argparse
import math
from pathlib import Path

from contenders import FAST_DEFAULT, FAST_ONE, OSQP_DEFAULT, OURS, PEERS
from peers_targets import AT_BEST, contests_of, verdicts
from stored_rows import RESULTS, markdown_table, read_rows

# Errors closer than this share are a tie, and the plot puts them on its floor.
TIE = 1e-4


def results_table(contests, tools):
    def cell(result):
        if result is None:
            return "–"
        if not result.fits:
            return result.failure
        notes = [f"{result.uncertified} uncertified"] if result.uncertified else []
        notes += [f"one seed: {result.failure}"] if result.failure else []
        return ", ".join([f"{result.error:.6f}", f"{result.seconds:.3g} s ({result.fits})", *notes])

    rows = [
        [c.name, f"{c.n:,}×{c.d}, {c.k}", "–" if c.best is None else f"{c.best:.6f}"]
        + [cell(c.results.get(tool.name)) for tool in tools]
        for c in contests
    ]
    return markdown_table(["data", "n×d, k", "best known", *(tool.name for tool in tools)], rows)


def summary_table(contests):
    """Make the table of docs/speed.md: seconds, and the error over the best known."""

    def cell(contest, tool):
        result = contest.finished(tool)
        return (
            f"{float(f'{result.seconds:.2g}'):g} s, {contest.excess(tool):+z.1%}" if result else "–"
        )

    rows = []
    for c in contests:
        ours = (cell(c, tool) for tool in (OSQP_DEFAULT, FAST_DEFAULT, FAST_ONE))
        peer = c.fastest_within(AT_BEST)
        theirs = [peer.tool, cell(c, peer.tool)] if peer else ["–", "–"]
        rows.append([c.name, f"{c.n:,}×{c.d}, {c.k}", *ours, *theirs])
    ours = "default", "`active-set`", "`active-set`, one start"
    return markdown_table(["data", "n×d, k", *ours, "peer", "its result"], rows)


def ratios_table(contests):
    def cell(contest, tool):
        speedup, excess = contest.speedup(tool), contest.excess(tool)
        return "–" if speedup is None else f"{speedup:.3g}×, {excess:+z.2%}"

    rows = [
        [c.name, f"{c.peer.tool}, {c.excess(c.peer.tool):+z.2%}"]
        + [cell(c, tool.name) for tool in OURS]
        for c in contests
        if c.peer
    ]
    return markdown_table(["data", "the peer", *(tool.name for tool in OURS)], rows)


def peer_wins(contests):
    """List [data, our setting, faster peers, peers with a lower error] wherever there are any."""
    wins = []
    for contest in contests:
        for ours in (contest.results[t.name] for t in OURS if t.name in contest.results):
            if not ours.fits:
                if contest.peers:
                    finishers = ", ".join(peer.tool for peer in contest.peers)
                    wins.append([contest.name, f"{ours.tool} ({ours.failure})", finishers, "–"])
                continue
            faster, better = [], []
            for peer in contest.peers:
                excess = contest.excess(peer.tool, ours.error)
                if peer.seconds < ours.seconds:
                    ratio = ours.seconds / peer.seconds
                    faster.append(f"{peer.tool} {float(f'{ratio:.2g}'):g}× (error {excess:+z.1%})")
                if excess < -TIE:
                    better.append(f"{peer.tool} {excess:+.2%}")
            if faster or better:
                lists = (", ".join(names) or "–" for names in (faster, better))
                wins.append([contest.name, ours.tool, *lists])
    return wins


def report(rows):
    contests = contests_of(rows)
    wins = peer_wins(contests)

    def distinct(column):
        return "; ".join(dict.fromkeys(row[column] for row in rows))

    parts = [
        "## Summary",
        summary_table(contests),
        "## Error and time",
        "Each cell has the unexplained share of the variance and the warm time, as medians over "
        "the number of seeds in brackets.",
        results_table(contests, OURS),
        results_table(contests, PEERS),
        "## Against the peer",
        "The peer is the fastest that ends within 5% of the best known error; where none does, the "
        "closest. Each cell has the speed over the peer and the error over the best known.",
        ratios_table(contests),
        "## Targets",
        "Large sets have 1,500 rows or more. Shown is each set that misses, or else the closest.",
        markdown_table(["target", "measured", "verdict"], verdicts(contests)),
        "## Where a peer wins",
        markdown_table(["data", "against", "faster", "lower error"], wins) if wins else "Nowhere.",
        "## Conditions",
        f"- Hardware: {distinct('hardware')}\n"
        f"- Software: {distinct('software')}\n"
        f"- Tools: {distinct('version')}\n"
        f"- Limits: {distinct('time_limit')} s for a fit, {distinct('memory_limit')} GiB\n"
        f"- Begun: {distinct('began')}",
    ]
    return "\n\n".join(parts) + "\n"


def error_against_time(contests):
    """Return a figure with one panel for each data set. Lower left is better."""
    from matplotlib.lines import Line2D
    from matplotlib.ticker import FuncFormatter, NullFormatter

    from aa_cvx.plots.style import INK, axes_or_new, colors, literal, new_figure

    blue, orange, *others = colors(2 + len(PEERS))
    styles = {
        tool.name: {
            "color": blue if tool.name in (FAST_ONE, FAST_DEFAULT) else orange,
            "marker": "o" if tool.name in (FAST_ONE, FAST_DEFAULT) else "s",
            "fillstyle": "none" if tool.name.endswith("one start") else "full",
        }
        for tool in OURS
    }
    for tool, color, marker in zip(PEERS, others, "^v<DX", strict=True):
        styles[tool.name] = {"color": color, "marker": marker}

    columns = min(len(contests), 5 if len(contests) > 8 else 4)
    lines = math.ceil(len(contests) / columns)
    figure = new_figure((max(2.2 * columns + 0.6, 7.5), 2.3 * lines + 1))
    panels = figure.subplots(lines, columns, squeeze=False, sharey=True).ravel()
    for ax, contest in zip(map(axes_or_new, panels), contests, strict=False):
        ax.set(xscale="log", yscale="log", ylim=(TIE / 2, 2))
        results = [result for result in contest.results.values() if result.fits]
        for result in results:
            height = min(max(contest.excess(result.tool), TIE), 1)
            ax.plot(
                result.seconds, height, markersize=7, markeredgewidth=1.4, **styles[result.tool]
            )
        powers = [math.log10(result.seconds) for result in results] or [0]
        ax.set_xlim(10 ** math.floor(min(powers) - 0.1), 10 ** math.ceil(max(powers) + 0.1))
        ax.set_title(literal(f"{contest.name}, {contest.n:,}×{contest.d}"), size=10, color=INK)
        ax.set_yticks([TIE, 1e-3, 1e-2, 0.1, 1], ["≤ 0.01%", "0.1%", "1%", "10%", "≥ 100%"])
        ax.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: f"{seconds:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.tick_params(which="both", labelsize=8)
        ax.tick_params(which="minor", length=0)
        ax.grid(color="#e8e8e8")
    for ax in panels[len(contests) :]:
        ax.set_axis_off()
    figure.supxlabel("Seconds (a tool that failed or ran out of time has no mark)", size=10)
    figure.supylabel("Error over the best known", size=10)
    handles = [Line2D([], [], linestyle="", **style) for style in styles.values()]
    figure.legend(handles, list(styles), loc="outside upper center", ncols=5, frameon=False)
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=RESULTS, help="holds peers.csv")
    parser.add_argument("--plot", type=Path, help="default: error-against-time.png in the folder")
    args = parser.parse_args(argv)
    if not (rows := read_rows(args.folder / "peers.csv")):
        parser.error(f"There are no rows in {args.folder / 'peers.csv'}. Run peers.py first.")
    print(report(rows), end="")
    plot = args.plot or args.folder / "error-against-time.png"
    error_against_time(contests_of(rows)).savefig(plot, dpi=100)


if __name__ == "__main__":
    main()
