"""All that results know of a fit. Nothing here is about one person, so all of it can be stored."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from perrmodels._errors import DataError, EstimationError
from perrmodels._notes import Note
from perrmodels._types import Floats
from perrmodels.inference._lots import Lots
from perrmodels.study._counts import Flow
from perrmodels.study._steps import StudyDesign

Scale = Literal["ratio", "difference"]
Cell = tuple[str, str]
# What a cell counts, in the order of its lots.
COUNTED = ("people", "events", "deaths")


class Figure(NamedTuple):
    """A `quantity`, which is counted or is "time", `of` a cell or of the row of a flow."""

    quantity: str
    of: Cell | str


# The text that replaces each hidden figure, and each hidden contrast (by its name).
Mask = dict[Figure | str, str]

NO_SINGLE_EFFECT = (
    "The effect varies with covariates, and a Cox or self-controlled model has no single effect "
    "to give for them all. Use effects(by=...) for the effect at each level."
)


def degrees_of_freedom(cov_type: str, clusters: int | None) -> float:
    """Return G - 1 for the jackknife of G clusters or the pooling of G sites, or else infinity."""
    return clusters - 1.0 if cov_type in ("jackknife", "hartung-knapp") and clusters else np.inf


def name_variance(cov_type: str, cluster: str | None, df: float, use_correction: bool) -> str:
    """Put the variance of a fit into words, with `cluster` as the word for its clusters."""
    if cov_type == "nonrobust":
        return "model-based"
    if cov_type == "jackknife":
        name = f"jackknife, leaving out each {cluster}"
        return f"{name}, with t({df:.0f})" if np.isfinite(df) else name
    name = f"robust, clustered by {cluster}"
    return f"{name}, times G/(G-1)" if use_correction else name


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What a model allows for. None has a default, so that a new model must decide on each.

    Attributes
    ----------
    uneven_follow_up
        "allowed" if the case mix may change between the periods; "forward" if events may also end
        follow-up; "tested" if the estimate can be compared with the self-controlled one to see
        whether that matters.
    event_dependence
        Whether an event may change the risk of the next. If "optional", that needs `max_order`.
    deaths
        "modelled" if the model has a hazard for death; "allowed" if it needs none.
    has_one_clock
        Whether both periods are on the clock of the rows, so that its origin matters.
    is_causal
        Whether the effect is that of treatment.
    """

    uneven_follow_up: Literal["allowed", "forward", "tested", "untested"]
    event_dependence: Literal["modelled", "optional", "ignored"]
    deaths: Literal["modelled", "allowed", "ignored"]
    has_one_clock: bool
    is_causal: bool


# For an estimate that allows for nothing: a conventional one, or a published one.
PLAIN = Traits(
    uneven_follow_up="untested",
    event_dependence="ignored",
    deaths="ignored",
    has_one_clock=True,
    is_causal=True,
)


@dataclass(frozen=True)
class Method:
    """What was fitted, in words for summaries and reports.

    Attributes
    ----------
    name, title
        The model's class, and what that stands for.
    measure
        The contrast between the groups within one period, such as "rate ratio".
    effect
        What the effect is called in a table.
    fitting
        The estimator, as a phrase that can follow "estimated by".
    assumption
        What a causal reading assumes, as a phrase that can follow "assumes that".
    """

    name: str
    title: str
    measure: str
    effect: str
    scale: Scale
    fitting: str
    assumption: str
    traits: Traits

    @property
    def is_binary(self) -> bool:
        """Whether the outcome is a risk among people, and not a rate over time."""
        return self.measure == "risk ratio"


@dataclass(frozen=True)
class Contrast:
    """An estimate and its standard error on the scale of the fit: the log, for a ratio.

    `df` are the degrees of freedom of its t distribution, which is the normal if they are infinite.
    """

    value: float
    std_err: float
    df: float = np.inf


@dataclass(frozen=True)
class Record:
    """The estimates, and the facts of the fit that go with them.

    Attributes
    ----------
    contrasts
        Those of "effect", "prior", "post" and "counterfactual" that have a finite estimate.
    variance
        How the variance was estimated, in words.
    time_unit
        What person-time is counted in, such as "person-years".
    covariates
        The formula's other terms that stayed in the model.
    extra
        Numbers that only some models have.
    flow
        The cohort's steps, each with its people and events, if the data came from a `Cohort`.
    versions
        Those of the software that made the fit.
    design
        The steps of the study, as far as they are known.
    cluster, use_correction
        The column of the clusters, if the variance has any, and whether it is times G / (G - 1).
    knows_time_unit
        Whether `time_unit` is a real unit, and not only the name of the user's column.
    cautions
        Why the interval may be too narrow, in words for a reader. Every table prints them.
    masked
        What stands in the place of each figure and contrast that was taken out.
    min_cell
        The smallest count that may be shown, if there is one.
    """

    method: Method
    formula: str
    outcome: str
    names: tuple[str, ...]
    params: Floats
    covariance: Floats
    contrasts: dict[str, Contrast]
    llf: float
    nobs: int | None
    n_people: int | None
    n_clusters: int | None
    cov_type: str
    variance: str
    per: float
    time_unit: str
    weights: str | None
    covariates: tuple[str, ...]
    notes: tuple[Note, ...]
    extra: dict[str, float]
    flow: Flow
    versions: dict[str, str]
    design: StudyDesign = field(default_factory=StudyDesign)
    cluster: str | None = None
    use_correction: bool = False
    knows_time_unit: bool = False
    cautions: tuple[Note, ...] = ()
    masked: Mask = field(default_factory=dict)
    min_cell: int | None = None

    @property
    def df(self) -> float:
        """The degrees of freedom of intervals and tests."""
        return degrees_of_freedom(self.cov_type, self.n_clusters)

    @property
    def has_unit(self) -> bool:
        """Whether `per` and `time_unit` are known, as they are not for published effects alone."""
        return self.cov_type != "given" and "unitless" not in self.extra

    @property
    def effect(self) -> Contrast:
        """The effect, if the model has a single one."""
        if "effect" not in self.contrasts:
            raise EstimationError(NO_SINGLE_EFFECT)
        if "effect" in self.masked:
            raise DataError(f"The effect is masked: it would reveal a count below {self.min_cell}.")
        return self.contrasts["effect"]

    @property
    def rate_unit(self) -> str:
        """The unit of a rate, such as "per 1,000 person-years"."""
        if self.per != 1:
            return f"per {self.per:,.10g} {self.time_unit}"
        singular = {"people": "person"}.get(self.time_unit, self.time_unit)
        if singular.startswith("person-"):
            singular = singular.removesuffix("s")
        return f"per {singular.replace('units of', 'unit of', 1)}"


@dataclass(frozen=True, eq=False)
class Cells:
    """Events and person-time by group and period, in the order of `names`.

    Attributes
    ----------
    people
        NaN where the data have no id. Someone who is used several times counts once.
    events, time
        Weighted, if there are weights; `raw_events` and `raw_time` never are.
    covariance
        That of the rates `events / time`.
    alone
        The cell's people who are not seen in the other period.
    follow_up, spread
        The mean and standard deviation of a person's time in the cell, unweighted.
    effective_time
        The unweighted time that would estimate the rate as precisely as the weighted time does.
    least_events
        The fewest different events that the cell can hold, where people are used more than once.
    deaths
        NaN where they are not known, and in the prior period.
    lots
        Those of each of `COUNTED` and each cell, if the data have an id.
    lengths
        How many different lengths of follow-up the cell's people have. It is never stored.
    """

    names: tuple[Cell, ...]
    people: Floats
    events: Floats
    raw_events: Floats
    time: Floats
    covariance: Floats
    alone: Floats
    follow_up: Floats
    spread: Floats
    effective_time: Floats
    least_events: Floats
    deaths: Floats
    raw_time: Floats
    lots: Lots | None = None
    lengths: Floats | None = field(default=None, metadata={"stored": False})

    @cached_property
    def counts(self) -> Floats:
        """A row for each of `COUNTED`, as observed."""
        return np.array([self.people, self.raw_events, self.deaths])

    @property
    def has_periods(self) -> bool:
        """Whether these are the four cells of a two-period design."""
        return len(self.names) == 4

    @property
    def is_uneven(self) -> bool:
        """Whether follow-up in a period differs between people, or between the groups."""
        treated, control = self.follow_up.reshape(2, -1)
        apart = np.abs(treated - control) > 1e-9 * control
        return bool((self.spread > 0).any() or apart.any() or (self.alone > 0).any())

    def need_periods(self, what: str) -> None:
        """Refuse to go on with the cells of one period."""
        if not self.has_periods:
            raise DataError(
                f"{what} needs a prior and a post period, and this model has only one period."
            )
