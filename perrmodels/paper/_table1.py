"""Who was studied: the groups' characteristics, before and after weights."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, first_few, warn
from perrmodels._types import Bools, Floats, Ints
from perrmodels.cohorts.choosing._balance import compared
from perrmodels.cohorts.choosing._matching import effective_sizes
from perrmodels.columns._ids import Ids
from perrmodels.columns._measures import Variable, is_zero_or_one
from perrmodels.columns._values import number, same_label
from perrmodels.inference._lots import LOTS, Lots, added, lots_of, marked
from perrmodels.paper._ledger import HIDDEN, Ledger
from perrmodels.paper._relations import Kind, matching_ratio
from perrmodels.render import _numbers as numbers
from perrmodels.render._table import Table
from perrmodels.render._words import Words
from perrmodels.samples._sample import GROUPS

# The kinds of line that summarise values; the others count people.
_MEASURED = ("mean", "median")
# With at most this many distinct values, the size, mean and SD reveal the count of each value.
_FEW_VALUES = 3


@dataclass(frozen=True)
class Line:
    """A variable, or one of its levels.

    Attributes
    ----------
    kind
        "mean", "median", "yes" for a 0/1 column, "level" or "missing".
    counts
        Each group's people at the level. For a mean or a median, the smallest group of people that
        the figures could identify.
    told
        The counts that the line gives, or lets be worked out: for each, the groups' people.
    lots
        Those of `told`, if the people have ids.
    figures
        For the treated and controls, and both again with weights: the share, the mean and
        deviation, or the median and quartiles.
    """

    variable: str
    level: str
    kind: str
    counts: list[int]
    figures: list[list[float]]
    differences: list[float]
    told: list[list[int]]
    lots: Lots | None

    @property
    def key(self) -> str:
        """The name of a level together with its variable, as `labels` may give it."""
        return f"{self.variable}: {self.level}"

    def level_in(self, words: Words) -> str:
        """Return the user's word for the level."""
        return words.given.get(self.key, words.level(self.level))


@dataclass(frozen=True)
class Characteristics:
    """The lines, the groups' sizes and, if there are weights, their effective sizes.

    `omits_episodes` says that someone has a later episode, which the unweighted figures leave out.
    """

    lines: list[Line]
    sizes: list[int]
    effective: list[float] | None
    lots: Lots | None
    omits_episodes: bool = False

    @classmethod
    def of(
        cls,
        columns: dict[str, Variable],
        medians: Collection[str],
        groups: tuple[Ints, Ints],
        weighted: list[tuple[Ints, Floats]],
        ids: Ids | None,
    ) -> "Characteristics":
        """Describe the `groups`' rows, and any `weighted` ones, where `ids` may repeat."""

        def count(sets: list[Bools]) -> tuple[list[list[int]], Lots | None]:
            parts = [rows[each[rows]] for each in sets for rows in groups]
            sizes = np.reshape([len(part) for part in parts], (-1, 2)).tolist()
            if ids is None:
                return sizes, None
            lots = lots_of(ids, [marked(ids, part) for part in parts])
            return sizes, Lots(lots.ids, lots.counts.reshape(-1, 2, LOTS))

        views = [*((rows, np.ones(len(rows))) for rows in groups), *weighted]
        lines = []
        for name, variable in columns.items():
            for level, kind, read in _measures(name, variable, name in medians):
                known = [(read[rows], weights) for rows, weights in views]
                known = [(v[~np.isnan(v)], weights[~np.isnan(v)]) for v, weights in known]
                counts = [_fewest(v) if kind in _MEASURED else int(v.sum()) for v, _ in known[:2]]
                before, after = compared(read, groups, (views[-2], views[-1]))[:2]
                figures = [_figures(kind, *each) for each in known]
                codes = pd.unique(read[~np.isnan(read)]) if kind in _MEASURED else [1]
                told = count([read == code for code in codes] if len(codes) <= _FEW_VALUES else [])
                differences = [before, after if weighted else np.nan]
                lines.append(Line(name, level, kind, counts, figures, differences, *told))
        totals = [np.bincount(rows if ids is None else ids.codes[rows], w) for rows, w in weighted]
        effective = effective_sizes(*totals).tolist() if weighted else None
        (sizes,), lots = count([np.ones(max(rows.max() for rows in groups) + 1, dtype=bool)])
        return cls(lines, sizes, effective, lots and lots[0])

    @property
    def names(self) -> set[str]:
        """The words that `labels` may replace."""
        names = {name for line in self.lines for name in (line.variable, line.level)}
        return names | {line.key for line in self.lines if line.kind == "level"}

    def respelt(self, labels: Any) -> Any:
        """Return `labels` with its codes spelt as the table's levels are, such as 1.0 for 1."""
        if not isinstance(labels, Mapping):
            return labels
        levels = [line for line in self.lines if line.kind == "level"]
        coded = [line for line in levels if number(line.level) is not None]
        found: dict[Any, Any] = {}
        for key, word in labels.items():
            variable, _, code = str(key).rpartition(": ")
            named = [line for line in coded if variable in ("", line.variable)]
            named = [line for line in named if line.level == code] or [
                line for line in named if same_label(line.level, code)
            ]
            found |= {line.key if variable else line.level: word for line in named} or {key: word}
            codings = {
                line.variable: tuple(
                    each.level for each in levels if each.variable == line.variable
                )
                for line in named
            }
            if len(set(codings.values())) > 1:
                warn(
                    f"labels calls the code {code} {word!r} in each of {first_few(codings)}. To "
                    f"name it in one column only, write its key as {named[0].key!r}."
                )
        return found

    def enter(self, ledger: Ledger) -> None:
        """Enter the counts, and how they add up."""
        variables: dict[str, list[tuple[int, int]]] = {}
        everyone, ratio = (
            added([self.lots and self.lots[g] for g in (0, 1)]),
            matching_ratio(*self.sizes),
        )
        for g, group in enumerate(GROUPS):
            kind = Kind(("people", group), self.lots and self.lots[g], everyone, "table1")
            ledger.add(("table1", g), self.sizes[g], kind)
        for i, line in enumerate(self.lines):
            for k, counts in enumerate(line.told):
                variables.setdefault(line.variable, []).append((i, k))
                lots = [line.lots and line.lots[k, g] for g in (0, 1)]
                for g, group in enumerate(GROUPS):
                    kind = Kind(("people", group), lots[g], added(lots), "table1")
                    ledger.add(("table1", g, i, k), counts[g], kind)
        for parts in variables.values():
            sizes = np.array([self.lines[i].told[k] for i, k in parts])
            # A 0/1 column shows only those with a 1. If one group has nobody with a 0, that count
            # of zero must be protected too.
            is_all = (sizes.sum(axis=0) == self.sizes) & (self.lines[parts[0][0]].kind == "yes")
            for g in (0, 1):
                names = [("table1", g, *part) for part in parts]
                ledger.total(
                    ("table1", g), names, secret=bool(ledger.least and is_all[g] > is_all[1 - g])
                )
            # In a column that was matched on, one group's count gives the other's.
            if ratio and (sizes[:, 1] == ratio * sizes[:, 0]).all():
                for part in parts:
                    ledger.total(("table1", 1, *part), repeat(("table1", 0, *part), ratio))
        if ratio:
            ledger.total(("table1", 1), repeat(("table1", 0), ratio))
        ledger.add(
            "table1", sum(self.sizes), Kind(("people", "all"), everyone, everyone), is_printed=False
        )
        ledger.total("table1", [("table1", 0), ("table1", 1)])

    def differences(self, ledger: Ledger, words: Words | None = None) -> pd.DataFrame:
        """Return the standardised differences, with NaN for those that are masked."""
        words, rows = words or Words(), {}
        for i, line in enumerate(self.lines):
            name = words.inside(line.variable)
            if line.kind == "level":
                name += f": {line.level_in(words)}"
            if line.kind != "missing":
                is_hidden = any(self._hides(ledger, i, g) for g in (0, 1))
                rows[name] = [np.nan, np.nan] if is_hidden else line.differences
        return pd.DataFrame.from_dict(rows, "index", float, ["before", "after"]).rename_axis(
            "variable"
        )

    def table(self, ledger: Ledger, words: Words, caption: str, digits: int) -> Table:
        """Lay the lines out. A variable with levels heads a section."""
        views = range(2 if self.effective is None else 4)
        sizes = [ledger.text(("table1", g)) for g in (0, 1)]
        header = ["", words["treated"], words["control"], "Std. diff."]
        rows = [["People", *sizes, ""]]
        if self.effective is not None:
            header += [f"{name}, weighted" for name in header[1:]]
            effective = [
                HIDDEN if ledger.hides(("table1", g)) else numbers.fixed(self.effective[g], 0)
                for g in (0, 1)
            ]
            rows = [[*rows[0], "", "", ""], ["Effective sample size", "", "", "", *effective, ""]]
        section = ""
        for i, line in enumerate(self.lines):
            name = words.inside(line.variable)
            heading = f"{name}, n (%)" if line.kind == "level" else ""
            if line.kind != "missing" and section != heading:
                rows.append([section := heading])
            cells = [self._cell(ledger, i, view, digits) for view in views]
            hidden = any(self._hides(ledger, i, g) for g in (0, 1))
            sides = [
                "" if line.kind == "missing" else HIDDEN if hidden else numbers.fixed(each, 2)
                for each in line.differences
            ]
            label = {
                "mean": f"{name}, mean (SD)",
                "median": f"{name}, median (quartiles)",
                "yes": f"{name}, n (%)",
                "level": line.level_in(words),
                "missing": "Missing" if section else f"{name}: missing, n (%)",
            }[line.kind]
            rows.append([label, *cells[:2], sides[0]])
            if self.effective is not None:
                rows[-1] += [*cells[2:], sides[1]]
        notes = [
            "Std. diff., the difference of the means over the groups' pooled, unweighted standard "
            "deviation (SD). Percentages are of the people with a value."
        ]
        if any(line.kind == "yes" and line.variable not in words.given for line in self.lines):
            notes.append("For a variable that is 0 or 1, the people counted are those with 1.")
        if self.effective is not None:
            notes.append("The weighted columns give percentages without counts.")
        if self.omits_episodes:
            weighted = "" if self.effective is None else ", as the weighted columns do"
            notes.append(
                "Someone with several episodes in a group is counted once, as they were in the "
                f"first. A model counts every episode{weighted}."
            )
        return Table(header, rows, caption, notes + ledger.note_for(rows))

    def _hides(self, ledger: Ledger, i: int, g: int) -> bool:
        """Tell whether a line's shares or moments may not be shown, for one group."""
        line = self.lines[i]
        if line.kind in _MEASURED:
            codes = [("table1", g, i, k) for k in range(len(line.told))]
            return line.counts[g] < ledger.least or any(map(ledger.hides, codes))
        # A percentage gives back its base: the group, less those with no value.
        missing = [
            j
            for j, each in enumerate(self.lines)
            if (each.variable, each.kind) == (line.variable, "missing")
        ]
        return any(
            map(ledger.hides, [("table1", g), *(("table1", g, j, 0) for j in [i, *missing])])
        )

    def _cell(self, ledger: Ledger, i: int, view: int, digits: int) -> str:
        line, g = self.lines[i], view % 2
        is_count = line.kind not in _MEASURED
        count = ledger.text(("table1", g, i, 0)) if is_count and view < 2 else ""
        if self._hides(ledger, i, g):
            return count or HIDDEN
        first, *rest = line.figures[view]
        if np.isnan(first):
            return count or numbers.ABSENT
        if is_count:
            return (
                f"{count} ({numbers.fixed(100 * first, 1)})"
                if count
                else numbers.fixed(100 * first, 1)
            )
        decimals = numbers.decimals_for(
            np.nanmax(np.abs(line.figures[0] + line.figures[1])), digits
        )
        spread = " to ".join(numbers.fixed(each, decimals) for each in rest)
        text = f"{numbers.fixed(first, decimals)} ({spread})"
        # Figures in this range may be years, which take no comma.
        is_year = all(1800 < figures[0] < 2200 for figures in line.figures[:2])
        return text.replace(",", "") if is_year else text


def _measures(name: str, variable: Variable, is_median: bool) -> Iterator[tuple[str, str, Floats]]:
    read = variable.read()
    if isinstance(read, pd.Categorical) and set(read.categories.astype(str)) <= {"True", "False"}:
        read = np.where(read.isna(), np.nan, read.astype(str) == "True")
    if isinstance(read, np.ndarray):
        if np.isinf(read).any():
            raise DataError(f"Column {name!r} must be finite. Correct it, or make those missing.")
        missing = np.isnan(read)
        if is_median:
            yield "", "median", read
        else:
            yield "", "yes" if is_zero_or_one(read) else "mean", read
    else:
        missing = read.codes < 0
        if is_median:
            raise DataError(
                f"Column {name!r} has labels ({first_few(read.categories)}), and a median needs "
                "numbers. Convert it, or take it out of median=."
            )
        for code, level in enumerate(read.categories):
            yield str(level), "level", np.where(missing, np.nan, read.codes == code)
    if missing.any():
        yield "", "missing", 1.0 * missing


def _fewest(values: Floats) -> int:
    """Count those who do not have the commonest value, or one of the two; if there are any."""
    rests = len(values) - np.cumsum(pd.Series(values).value_counts().to_numpy()[:2])
    return int(rests[rests > 0].min(initial=len(values)))


def _figures(kind: str, values: Floats, weights: Floats) -> list[float]:
    if not weights.sum():
        return [np.nan]
    if kind == "median":
        if not np.ptp(weights):
            return np.quantile(values, [0.5, 0.25, 0.75]).tolist()  # type: ignore[no-any-return]
        order, wanted = np.argsort(values), np.array([0.5, 0.25, 0.75])
        shares = np.cumsum(weights[order]) / weights.sum()
        # Where the weights part exactly between two values, the quantile is halfway between them.
        low, high = (values[order][shares.searchsorted(wanted + step)] for step in (-1e-10, 1e-10))
        return ((low + high) / 2).tolist()  # type: ignore[no-any-return]
    mean = float(np.average(values, weights=weights))
    if kind != "mean":
        return [mean]
    return [
        mean,
        float(np.sqrt(np.cov(values, aweights=weights)))
        if np.count_nonzero(weights) > 1
        else np.nan,
    ]
