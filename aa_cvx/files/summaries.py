"""Find the rows that only sum up other rows: at the ends, after each group, or anywhere."""

import re
import warnings
from functools import cache
from itertools import takewhile
from math import log2

import numpy as np
import pyarrow.compute as pc

from aa_cvx._util.text import listed, quoted, spans
from aa_cvx.files.choosing import Choice
from aa_cvx.files.evidence import (
    NAMED,
    ODD,
    PLAIN,
    WORDED,
    Body,
    Evidence,
    Match,
    last_digit,
    scatter,
)
from aa_cvx.files.grid import as_mask
from aa_cvx.files.notes import Notes

Found = dict[int, str]

# A label never makes a row a summary, but with one of these less evidence will do.
_NAME = re.compile(
    r"\b((sub-?|grand ?)?tota(l|ls|le|al|ux)|sum|summe|somme|suma|(ins)?gesamt|mean|average|avg|"
    r"moyenne|mittelwert|median|m(in|ax)imum|итого|всего)\b|^(min|max|sd)$|[合小总總][计計]|平均",
    re.I,
)
# A subtotal is one of many rows that were tried, so it needs more bits: alone, or with the others.
_BITS_ALONE, _BITS_TOGETHER = 32, 16
# The bits that must be left once all the tries are paid for, under a plain label or a telling one.
_SPARE_BITS = {PLAIN: 18, ODD: 16, WORDED: 8, NAMED: 6}
_LONGEST_GROUP, _LONGEST_FOOT, _NEAR, _SUSPECTS = 8192, 10, 40, 6
_MOST_COLUMNS, _MOST_CELLS, _FEW_CELLS = 100, 2**22, 2**14


def summary_rows(choice: Choice, notes: Notes) -> np.ndarray:
    """Mark the totals, subtotals and means, with the statistics beside them, and name them."""
    sheet, m = choice.sheet, len(choice.sheet.lines)
    skipped, positions = np.zeros(m, dtype=bool), choice.numeric or choice.features
    if m < 3 or sheet.matrix is not None or choice.request.is_result:
        return skipped
    count = min(len(positions), _MOST_COLUMNS, max(4, _MOST_CELLS // m))
    positions = [positions[j * len(positions) // count] for j in range(count)]
    values = np.array([choice.reading(position).values for position in positions]).T
    values[np.isinf(values)] = np.nan
    labels = [p for p in choice.roles if p not in choice.numeric and choice.roles[p] != "empty"][:4]
    full = [p for p in labels if choice.reading(p).missing.mean() < 0.5]

    def words(row: int) -> list[tuple[int, str]]:
        places = labels + [p for p in positions if choice.reading(p).is_word(row)]
        return [(p, choice.cell(row, p)) for p in places if not choice.reading(p).missing[row]]

    @cache
    def is_category(position: int, word: str) -> bool:
        """Tell an answer such as "Average" from a summary's label: it often follows itself."""
        same = as_mask(pc.equal(choice.column(position).cells(), word))
        return bool((same[1:] & same[:-1]).sum() > 2)

    @cache
    def label_kind(row: int) -> int:
        if names := [w for p, w in words(row) if _NAME.search(w) and not is_category(p, w)]:
            return NAMED if any(_NAME.fullmatch(name.rstrip(":")) for name in names) else WORDED
        has_word = any(choice.reading(p).is_word(row) for p in positions)
        return ODD if has_word or any(choice.reading(p).missing[row] for p in full) else PLAIN

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Statistics of a column without values.
        found = _summaries(Evidence(values, label_kind))
    skipped[list(found)] = True
    skipped &= ~choice.request.keeps(sheet.lines)
    if len(rows := np.flatnonzero(skipped)):
        named = [
            f"{sheet.unit} {sheet.lines[row]} ("
            + "".join(f"{quoted(word)}, " for _, word in words(row)[:1])
            + f"a {found[row]})"
            for row in rows[:8]
        ]
        more = f" and {len(rows) - 8:,} more" * (len(rows) > 8)
        notes.append(
            f"Skipped {listed(named)}{more}, since totals and other statistics of the rows are "
            "not samples. If that is wrong, pass "
            f"--keep-rows {spans(np.asarray(sheet.lines)[rows])}."
        )
    return skipped


def _summaries(table: Evidence) -> Found:
    """Return each summary's statistic. Summaries may stand below their rows, or above."""
    found: Found = {}
    rows = np.flatnonzero(~np.isnan(table.values).all(axis=1))
    searches = [(_foot, 1), (_foot, -1), (_groups, 1), (_groups, -1), (_anywhere, 1)]
    for _ in range(3):  # One summary can hide another.
        before = len(found)
        for search, direction in searches:
            if len(rows) > 2 and (more := search(table, rows[::direction])):
                found |= more
                rows = rows[~np.isin(rows, list(more))]
        if len(found) == before:
            break
    return found


def _foot(table: Evidence, rows: np.ndarray) -> Found:
    """Find a block of statistics at the end."""
    best: Found = {}
    most = 0.0
    first = max(2, len(rows) - _LONGEST_FOOT)
    values = table.values[rows]
    body = Body(values[:first])
    for cut in range(first, len(rows)):
        body.extend(values[:cut])
        matches = {int(row): table.sum_or_mean(row, body) for row in rows[cut:]}
        bits = max(match.bits for match in matches.values())
        # Quantiles take long, so in a large table they need a reason.
        may_lead = body.values.size < _FEW_CELLS or table.label_kind(rows[cut]) != PLAIN
        if not (bits or (may_lead and table.other_statistic(rows[cut], body).bits)):
            continue
        others = {r: table.other_statistic(r, body) for r, m in matches.items() if not m.what}
        leading = {row: others[row] for row in takewhile(others.__contains__, matches)}
        if leading and not _are_borne_out(table, leading, by_a_sum_or_mean=bits > 0):
            continue
        found = {row: match.what for row, match in (matches | others).items() if match.what}
        bits = bits or 1e-3 * len(found)
        # The block begins where its sum or mean fits best, and rather later than earlier.
        bits += 2 * ({"minimum", "maximum"} <= {*found.values()})
        if 2 * len(found) > len(matches) and bits >= most:
            best, most = found, bits
    return best


def _are_borne_out(table: Evidence, leading: dict[int, Match], by_a_sum_or_mean: bool) -> bool:
    """Tell whether the statistics that open a block, such as a minimum, are more than chance."""
    each = {match.what: match.bits for match in leading.values()}
    kind = min(map(table.label_kind, leading))
    if "" in each or (len(each) == 1 and kind == PLAIN and not by_a_sum_or_mean):
        return False
    return sum(each.values()) >= _SPARE_BITS[kind] * (2 / 3 if by_a_sum_or_mean else 1)


def _groups(table: Evidence, rows: np.ndarray) -> Found:
    """Find the subtotal that ends each group of rows, and any totals of several groups.

    Subtotals that part the whole table bear each other out, so their bits add up.
    """
    found: Found = {}
    sure: Found = {}
    groups: list[np.ndarray] = []
    start, evidence = 0, 0.0
    while start + 1 < len(rows):
        length, match = _first_group(table, rows[start : start + _LONGEST_GROUP])
        if not match.what:
            break
        groups.append(rows[start : start + length])
        start += length
        more = {int(rows[start]): match.what}
        is_sure = _stands_alone(table, rows[start : start + 2], length, match)
        evidence += match.bits - log2(length) if length > 1 else 0
        while (start := start + 1) < len(rows):
            match = _after_groups(table, rows[start], groups, len(rows) - start <= _LONGEST_FOOT)
            if not match.what:
                break
            more[int(rows[start])] = match.what
            evidence += match.bits
        found |= more
        sure |= more if is_sure else {}
    is_borne_out = start >= len(rows) and len(groups) > 1 and evidence >= _BITS_TOGETHER
    return found if is_borne_out else sure


def _first_group(table: Evidence, rows: np.ndarray) -> tuple[int, Match]:
    """Find the first row that is the sum or the mean of all before it, and count those."""
    first, second = table.values[rows[:2]]
    if np.array_equal(first, second, equal_nan=True) and table.label_kind(rows[1]) != PLAIN:
        return 1, Match("sum")  # The subtotal of one row repeats it.
    for length in 64, 1024, len(rows):
        values = table.values[rows[:length]]
        filled = np.nan_to_num(values[:-1])
        counts, sums = (~np.isnan(values[:-1])).cumsum(axis=0), filled.cumsum(axis=0)
        spreads = np.sqrt(np.square(filled).cumsum(axis=0) / counts - (sums / counts) ** 2)
        likely = table.promise(values[1:], sums, np.abs(sums))
        likely += table.promise(values[1:], sums / counts, spreads)
        likely[0] = 0
        best = np.argsort(-likely, kind="stable")[:12]
        for end in np.sort(best[likely[best] > likely.max() / 4]) + 1:
            if (match := table.sum_or_mean(rows[end], Body(values[:end]), ODD)).what:
                return int(end), match
        if length >= len(rows):
            break
    return 0, Match()


def _stands_alone(table: Evidence, with_next: np.ndarray, length: int, match: Match) -> bool:
    """Tell whether a subtotal is beyond doubt, although it is one of many rows tried."""
    if table.label_kind(with_next[0]) >= WORDED and match.bits >= 8 + log2(length):
        return True
    # In a rising series such as 1, 2, 3, 4, a row may be a sum by nature.
    sizes = np.abs(table.values[with_next])
    falls = np.nansum(np.sign(sizes[0] - sizes[-1])) > 0
    return bool(match.what == "sum" and length > 2 and match.bits >= _BITS_ALONE and falls)


def _after_groups(table: Evidence, row: int, groups: list[np.ndarray], is_last: bool) -> Match:
    """Name the statistic that a row is of the last group, of the last few, or of all."""
    recent = np.cumsum([np.nansum(table.values[g], axis=0) for g in groups[:-33:-1]], axis=0)
    near = np.isclose(recent, table.values[row], rtol=0.01) & (recent != 0)
    counts = {1, *(np.flatnonzero(near.any(axis=1)) + 1), len(groups) if is_last else 1}
    for count in sorted(counts, reverse=True):
        body = Body(table.values[np.concatenate(groups[-count:])])
        if (match := table.sum_or_mean(row, body, ODD if count > 1 else PLAIN)).what:
            return match
        # A real row may well be the least or the largest of a small group.
        if what := table.other_statistic(row, body, ranks=False).what:
            return Match(what)
    return Match()


def _anywhere(table: Evidence, rows: np.ndarray) -> Found:
    """Try the rows that stand out against all the others, and against runs of them."""
    values, m = table.values[rows], len(rows)
    known, filled = ~np.isnan(values), np.nan_to_num(values)
    spreads = np.nanstd(values[:: max(1, m // 500)], axis=0)
    suspects = _suspects(table, values, filled.sum(axis=0) / known.sum(axis=0), spreads)
    # A run begins and ends near its suspect, or near an end of the table.
    outer = np.r_[:_LONGEST_FOOT, m - _LONGEST_FOOT : m + 1]
    cuts = [np.unique(np.r_[outer, p - _NEAR : p + _NEAR].clip(0, m)) for p in suspects]
    edges = np.unique(np.concatenate(cuts))
    counts, sums = (
        np.vstack([0 * cells[0], np.add.reduceat(cells, edges[:-1], dtype=float)]).cumsum(axis=0)
        for cells in (known, filled)
    )
    found: Found = {}
    for place, own in zip(suspects, cuts, strict=True):
        pairs = np.triu_indices(len(own), 1)
        starts, ends = (own[side] for side in pairs)
        first, last = (np.searchsorted(edges, own)[side] for side in pairs)
        inside = ((starts <= place) & (place < ends))[:, None]
        totals = sums[last] - sums[first] - inside * filled[place]
        means = totals / (counts[last] - counts[first] - inside * known[place])
        # In a smooth series, any row is the mean of some run.
        may_be_mean = (ends == place) | (starts == place + 1) | (ends - starts == m)
        likely = table.promise(values[place], totals, np.abs(totals))
        likely[may_be_mean] += table.promise(values[place], means[may_be_mean], spreads)
        likely[ends - starts - inside[:, 0] < 3] = 0
        whole, best = int((ends - starts).argmax()), int(likely.argmax())
        for run in [run for run in dict.fromkeys([whole, best]) if likely[run]]:
            others = np.arange(starts[run], ends[run])
            body = Body(values[others[others != place]])
            # Portions of one thing add up to a larger portion, which is no subtotal.
            if run != whole and np.median(scatter((body.sample / values[place]).T)) < 0.04:
                continue
            match = table.sum_or_mean(rows[place], body)
            tries = m if run == whole else len(starts) * len(suspects)
            is_total = run == whole and match.what == "sum" and place == suspects[0]
            is_total &= match.bits >= _SPARE_BITS[table.label_kind(rows[place])] - 4
            is_clear = match.bits - log2(tries) >= _SPARE_BITS[table.label_kind(rows[place])]
            is_in_place = match.what == "sum" or may_be_mean[run]
            if is_total or (is_clear and is_in_place and match.misses <= 1 / 4):
                found[int(rows[place])] = match.what
                break
    return found


def _suspects(
    table: Evidence, values: np.ndarray, means: np.ndarray, spreads: np.ndarray
) -> list[int]:
    """Return the largest rows, the one nearest the mean, and those with more digits than most."""
    weights = np.where(spreads > 0, 1 / spreads, 0)
    sizes = np.nan_to_num(np.abs(values)) @ weights
    largest = np.argpartition(-sizes, min(_SUSPECTS, len(sizes) - 1))[:_SUSPECTS]
    nearest = (np.nan_to_num(np.abs(values - means)) @ weights).argmin()
    finer = (last_digit(values[:_LONGEST_GROUP]) < table.step / 2).mean(axis=1)
    finest = np.argsort(-finer, kind="stable")[: min(_SUSPECTS, (finer > 0.5).sum())]
    return list(dict.fromkeys([*largest[np.argsort(-sizes[largest])], nearest, *finest]))
