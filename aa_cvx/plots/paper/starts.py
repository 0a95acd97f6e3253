"""Snapshots of the iterates."""

from matplotlib.figure import Figure

from aa_cvx.plots.paper.parts import Tables, xy
from aa_cvx.plots.plane import draw_polygon, draw_samples
from aa_cvx.plots.style import INK, MUTED, new_figure

_MOST_DOTS = 3000


def snapshots(tables: Tables) -> Figure:
    """Draw a row of iterates for each run. The black dot is the distribution's mean."""
    runs = tables["snapshots"].groupby(["data", "start"], sort=False)
    samples = dict(list(tables["sample"].groupby("data")))
    figure = new_figure((9.5, 1.65 * runs.ngroups))
    columns = tables["snapshots"].snapshot.nunique()
    grid = figure.subplots(runs.ngroups, columns, sharex=True, sharey=True)
    for row, ((data, start), run) in zip(grid, runs, strict=True):
        for ax, (_, triangle) in zip(row, run.groupby("snapshot"), strict=True):
            draw_samples(ax, xy(samples[data])[:_MOST_DOTS], s=1, alpha=0.3)
            draw_polygon(ax, xy(triangle), size=10)
            ax.plot(0, 0, ".", color=INK, markersize=4, zorder=5)
            iteration = triangle.iteration.iloc[0]
            title = f"final ({iteration})" if ax is row[-1] else f"iteration {iteration}"
            ax.set_title(title if iteration else "start", fontsize="small")
            ax.set(xticks=[], yticks=[])
            ax.spines[:].set_color(MUTED)
        row[0].set_ylabel(f"{data}\n{start} start", fontsize="small")
    return figure
