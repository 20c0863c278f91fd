"""The steps of a study and their options. Nothing here is about one person, or counts people."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal, TypeVar

Origin = Literal["prior_start", "index", "calendar"]


@dataclass(frozen=True)
class Step:
    """One thing that was done to the people. `kind` names its class in a stored file."""

    kind: ClassVar[str]


@dataclass(frozen=True)
class Unknown(Step):
    """Earlier steps, which no longer describe the people: ids, groups or index times changed."""

    kind = "unknown"


@dataclass(frozen=True)
class Filtered(Step):
    """The user left some people out, between two of the package's steps."""

    kind = "filtered"


@dataclass(frozen=True)
class NewUsers(Step):
    """The options of `new_users`. `compared` says that there was an active comparator.

    `supply` is the name of a column, and `usual_supply` is used where that has no value.
    """

    kind = "new_users"
    washout: float
    compared: bool
    limits: dict[str, str] = field(default_factory=dict)
    born: str | None = None
    ages: tuple[int | None, int | None] | None = None
    supply: str | None = None
    usual_supply: float | None = None
    grace: float = 0.0

    @property
    def has_end(self) -> bool:
        """Whether the people got a ``treatment_end``."""
        return self.supply is not None or self.usual_supply is not None


@dataclass(frozen=True)
class History(Step):
    """The columns that `history` added, and how far back it looked; None is without limit.

    `before` names the people's column of times that it looked back from.
    """

    kind = "history"
    names: tuple[str, ...]
    lookback: float | None
    before: str | None = None


@dataclass(frozen=True)
class Matched(Step):
    """The options of `match`. `uneven` says that the sets differ in size, and so need weights."""

    kind = "match"
    controls: Literal["never_treated", "not_yet_treated"]
    ratio: int
    replace: bool
    on: tuple[str, ...]
    calipers: dict[str, float] = field(default_factory=dict)
    uneven: bool = False
    prompt_method: Literal["weights", "shift"] | None = None
    prompt_window: float | None = None
    prompt_factor: float | None = None
    limits: dict[str, str] = field(default_factory=dict)
    washout: float = 0.0
    ages: tuple[int | None, int | None] | None = None


@dataclass(frozen=True)
class Scored(Step):
    """The options of `propensity`, with the columns that its formula reads as `terms`."""

    kind = "propensity"
    method: Literal["weights", "match"]
    terms: tuple[str, ...]
    ratio: int
    on: tuple[str, ...]
    caliper: float
    index_within: float | None = None
    uneven: bool = False


@dataclass(frozen=True)
class Windowed(Step):
    """The options of `Cohort`. A window of None is all the time there is.

    Attributes
    ----------
    shift
        How far before the index the periods are split.
    full
        Which windows had to be whole.
    own_end
        Whether the prior period ends at a time of each person's own.
    origin
        The clock of the rows, if they are intervals.
    limits
        Any "study_start" and "study_end", in words.
    index, until, post_end
        The names of the user's columns.
    as_treated
        Whether `post_end` held the ends of treatment as `new_users` gave them.
    codes
        How many codes were listed for the events, if any were.
    slice_width, only_whole
        The width of the rows, if they are slices; and whether they are the whole windows only.
    """

    kind = "cohort"
    prior: float | None
    post: float | None
    gap: float
    lag: float
    shift: float
    full: str | None
    in_days: bool
    own_end: bool
    drops_index: bool = False
    origin: Origin | None = None
    limits: dict[str, str] = field(default_factory=dict)
    repeat_within: float = 0.0
    until: str | None = None
    before_death: float = 0.0
    season: tuple[str, str] | None = None
    post_end: str | None = None
    drops_ongoing: bool = False
    index: str | None = None
    as_treated: bool = False
    codes: int | None = None
    slice_width: float | None = None
    only_whole: bool = False

    @property
    def has_holes(self) -> bool:
        """Whether a person's rows may miss a period's start or end, or time within it."""
        return bool(self.repeat_within or self.before_death or self.season or self.until)


S = TypeVar("S", bound=Step)


@dataclass(frozen=True)
class StudyDesign:
    """The steps in order. With none, the design is not known.

    `is_weighted` is for the design of a fit: whether that used the weights which the steps made.
    """

    steps: tuple[Step, ...] = ()
    is_weighted: bool = False

    def then(self, step: Step) -> "StudyDesign":
        """Add a step."""
        return replace(self, steps=(*self.steps, step))

    def last(self, kind: type[S]) -> S | None:
        """Return the latest step of a kind, if there is one."""
        return next((step for step in reversed(self.steps) if isinstance(step, kind)), None)

    @property
    def windows(self) -> Windowed | None:
        """The cohort's options, if the rows are known to come from one."""
        return self.last(Windowed)

    @property
    def balancing(self) -> Matched | Scored | None:
        """The step whose weights are in ``match_weight``."""
        found = [step for step in self.steps if isinstance(step, Matched | Scored)]
        return found[-1] if found else None

    @property
    def needs_weights(self) -> bool:
        """Whether the groups are balanced only with those weights."""
        step = self.balancing
        if isinstance(step, Matched):
            return step.uneven or step.prompt_method == "weights"
        return step is not None and (step.uneven or step.method == "weights")

    @property
    def knows_index(self) -> bool:
        """Whether one of the steps gave people their group and index time."""
        return any(
            isinstance(step, Matched) or (isinstance(step, NewUsers) and step.compared)
            for step in self.steps
        )

    def column_names(self) -> set[str]:
        """Return the user's columns that the steps name."""
        names: set[str] = set()
        for step in self.steps:
            if isinstance(step, Matched):
                names |= {*step.on, *step.calipers}
            elif isinstance(step, Scored):
                names |= {*step.on, *step.terms}
            elif isinstance(step, History):
                names |= {name for name in (*step.names, step.before) if name}
            elif isinstance(step, Windowed):
                names |= {name for name in (step.until, step.post_end) if name}
        return names
