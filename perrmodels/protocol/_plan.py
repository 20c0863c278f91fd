"""A checked protocol, as the options of each call that will be made."""

from dataclasses import dataclass
from typing import Any, Literal

from perrmodels.protocol._inputs import Inputs, Source
from perrmodels.protocol._tables import Dated

Role = Literal["outcome", "negative control", "variation", "unplanned"]
Options = dict[str, Any]


@dataclass(frozen=True)
class Selection:
    """How the people are chosen. A step that is not taken has None for its options.

    Attributes
    ----------
    users, matching, scoring
        The options of `new_users`, `match` and `propensity`.
    prescriptions, prompting
        The records for `new_users`, and any events that prompt treatment, for `match`.
    names
        The options of `history`, which name the people's columns and the form of their dates.
    """

    users: Options | None
    matching: Options | None
    scoring: Options | None
    prescriptions: Dated | None
    prompting: Dated | None
    names: Options


@dataclass(frozen=True)
class Analysis:
    """One fit: its people, its events, the options of the `cohort`, and the `model` with its own.

    `further` has any of the keys "subgroups", "over_time" and "drift".
    """

    name: str
    role: Role
    selection: Selection
    events: Dated
    cohort: Options
    model: str
    options: Options
    further: Options


@dataclass(frozen=True)
class Condition:
    """A column of `history`: its `name`, its records, and how far back they count."""

    name: str
    records: Dated
    lookback: float | None


@dataclass(frozen=True)
class Plan:
    """A whole study. The first of its `analyses` is the main one.

    `written` is the protocol with its defaults filled in, and with a `Path` for each path.
    `words` are the texts and codes that it holds, which a message may repeat.
    """

    title: str | None
    people: Source
    history: list[Condition]
    analyses: list[Analysis]
    report: Options
    inputs: Inputs
    written: Options
    words: frozenset[str]

    @property
    def uses(self) -> list[Dated]:
        """Every reading of dated records that the study needs."""
        uses: list[Dated | None] = [analysis.selection.prescriptions for analysis in self.analyses]
        uses += [condition.records for condition in self.history]
        uses += [analysis.events for analysis in self.analyses]
        return [use for use in uses if use is not None]
