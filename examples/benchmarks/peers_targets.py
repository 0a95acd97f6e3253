"""From the benchmark's stored rows to medians, the peer to beat, and a verdict on each target."""

from dataclasses import dataclass
from statistics import geometric_mean, median

from contenders import FAST_DEFAULT, FAST_ONE, OSQP_DEFAULT, OSQP_ONE, PEERS

LARGE_ROWS = 1500
NEAR_BEST, AT_BEST = 1.05, 1.01


@dataclass(frozen=True)
class Result:
    """One tool on one data set: medians over its scored fits, and its first failure."""

    tool: str
    fits: int
    seconds: float | None
    error: float | None
    uncertified: int
    failure: str

    @property
    def is_sound(self):
        return not (self.failure or self.uncertified)


@dataclass(frozen=True)
class Contest:
    """Every tool's result on one data set. `best` is the lowest error known, now or before."""

    name: str
    n: int
    d: int
    k: int
    best: float | None
    results: dict[str, Result]

    def finished(self, tool):
        result = self.results.get(tool)
        return result if result and result.fits else None

    @property
    def peers(self):
        return [self.results[tool.name] for tool in PEERS if self.finished(tool.name)]

    @property
    def peer(self):
        """The fastest peer within 5% of the best known; if there is none, the closest."""
        return self.fastest_within(NEAR_BEST)

    def fastest_within(self, factor):
        if near := [peer for peer in self.peers if peer.error <= factor * self.best]:
            return min(near, key=lambda peer: peer.seconds)
        return min(self.peers, key=lambda peer: peer.error, default=None)

    def speedup(self, tool, over=None):
        """Return how many times faster `tool` is than `over`, which is the peer by default."""
        ours, theirs = self.finished(tool), self.finished(over) if over else self.peer
        return theirs.seconds / ours.seconds if ours and theirs else None

    def excess(self, tool, over=None):
        """Return the share by which the error is above `over`, the best known by default."""
        ours, over = self.finished(tool), self.best if over is None else over
        return (ours.error + 1e-15) / (over + 1e-15) - 1 if ours else None

    def excess_over_peers(self, tool):
        return self.excess(tool, min(peer.error for peer in self.peers)) if self.peers else None


def contests_of(rows):
    """Group stored rows by data set, from the smallest to the largest."""
    contests = []
    for name in dict.fromkeys(row["data"] for row in rows):
        own = [row for row in rows if row["data"] == name]
        shapes = {tuple(int(row[size]) for size in "ndk") for row in own}
        if len(shapes) > 1:
            raise ValueError(f"The rows of {name} differ in n, d or k. Run all its tools again.")
        errors = [float(row[key]) for row in own for key in ("error", "best_known") if row[key]]
        tools = dict.fromkeys(row["tool"] for row in own)
        results = {tool: _result([row for row in own if row["tool"] == tool]) for tool in tools}
        contests.append(Contest(name, *shapes.pop(), min(errors, default=None), results))
    return sorted(contests, key=lambda contest: contest.n * contest.d)


def _result(rows):
    scored = [row for row in rows if row["status"] == "ok"]
    words = {
        "timeout": f"over {float(rows[0]['time_limit']):g} s",
        "memory": f"over {float(rows[0]['memory_limit']):g} GiB",
    }
    failures = (words.get(row["status"], row["status"]) for row in rows)
    return Result(
        tool=rows[0]["tool"],
        fits=len(scored),
        seconds=median(float(row["seconds"]) for row in scored) if scored else None,
        error=median(float(row["error"]) for row in scored) if scored else None,
        uncertified=sum(row["certified"] == "False" for row in scored),
        failure=next((failure for failure in failures if failure != "ok"), ""),
    )


def verdicts(contests):
    """Return [target, what was measured, verdict] for each target."""
    large = [contest for contest in contests if contest.n >= LARGE_ROWS]
    small = [contest for contest in contests if contest.n < LARGE_ROWS]
    speedup, excess = Contest.speedup, Contest.excess

    def named(*names):
        return [contest for contest in contests if contest.name in names]

    def over_spams(contest, tool):
        return contest.speedup(tool, "spams")

    def over_active_set(contest, tool):
        return contest.speedup(tool, FAST_DEFAULT)

    def over_accurate_peers(contest, tool):
        peer = contest.fastest_within(AT_BEST)
        is_accurate = peer and peer.error <= AT_BEST * contest.best
        return contest.speedup(tool, peer.tool) if is_accurate else None

    def faster(claim, tool, among, limit, figure=speedup, mean=False):
        claim = f"{claim}: at least {limit:.3g}×"
        return _judge(claim, tool, among, figure, "{:.3g}×", lambda x: x - limit, mean)

    def within(claim, tool, limit, figure):
        claim = f"{claim}: at most {limit:+.1%}"
        return _judge(claim, tool, contests, figure, "{:+z.3%}", lambda x: limit - x)

    planar, standardised = named("disk", "normal"), named("wine", "skel", "cancer")
    return [
        faster("speed over the peer, large sets, geometric mean", FAST_ONE, large, 60, mean=True),
        faster("speed over the peer, each large set", FAST_ONE, large, 10),
        faster("speed over the peer, each small set", FAST_ONE, small, 1),
        faster(
            "speed over the peer, large sets, geometric mean", FAST_DEFAULT, large, 5, mean=True
        ),
        within("error over the best peer's", FAST_DEFAULT, 0.001, Contest.excess_over_peers),
        within("error over the best known", FAST_DEFAULT, 0.01, excess),
        faster("speed over SPAMS, disk and normal", OSQP_ONE, planar, 2, over_spams),
        faster("speed over SPAMS, digits", OSQP_ONE, named("digits"), 0.5, over_spams),
        faster("speed over SPAMS, disk and normal", OSQP_DEFAULT, planar, 1, over_spams),
        within("error over the best known", OSQP_DEFAULT, 0.01, excess),
        faster("speed over active-set, each set", OSQP_DEFAULT, contests, 1 / 3, over_active_set),
        faster(
            "speed over peers within 1%, large sets", OSQP_DEFAULT, large, 1, over_accurate_peers
        ),
        faster("speed over SPAMS, wine, skel, cancer", FAST_DEFAULT, standardised, 1, over_spams),
    ]


def _judge(claim, tool, contests, figure, style, margin, mean=False):
    """Hold each data set's figure, or their geometric mean, to a margin of zero or more."""
    ran = [contest for contest in contests if tool in contest.results]
    figures = {contest.name: figure(contest, tool) for contest in ran}
    known = {name: value for name, value in figures.items() if value is not None}
    unsound = [contest.name for contest in ran if not contest.results[tool].is_sound]
    if mean and known:
        judged = {f"over {len(known)} of {len(contests)} sets": geometric_mean(known.values())}
    else:
        judged = known
    missed = [name for name, value in judged.items() if margin(value) < 0]
    # One start or many, a fit that failed or was not certified meets no target.
    verdict = "**missed**" if missed or unsound else "met" if known else "not measured"
    shown = missed or sorted(judged, key=lambda name: margin(judged[name]))[:1]
    measured = [f"{style.format(judged[name])} ({name})" for name in shown]
    measured += [f"failed or uncertified on {name}" for name in unsound]
    if known and (absent := [c.name for c in contests if c.name not in known]):
        measured.append(f"no figure for {', '.join(absent)}")
    return [f"{tool}; {claim}", "; ".join(measured) or "–", verdict]
