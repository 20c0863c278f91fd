"""The design of a study in prose, a few sentences for each step on record."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import singledispatch
from itertools import takewhile

from perrmodels.render._numbers import day_of_year
from perrmodels.render._words import Words
from perrmodels.study._steps import (
    Filtered,
    History,
    Matched,
    NewUsers,
    Scored,
    Step,
    StudyDesign,
    Unknown,
    Windowed,
)

NOT_KNOWN = (
    "The design is not known: the data held no record of how the people were chosen and where "
    "their periods lie, or were changed after it was made."
)

AS_TREATED = "Follow-up was as treated: it ended when treatment did, if that came sooner."


@dataclass(frozen=True)
class _Telling:
    """What the sentences of one step need to know of the whole."""

    design: StudyDesign
    words: Words
    unit: str

    def long(self, value: float) -> str:
        """Write a length of time."""
        singular = self.unit.removesuffix("s").replace("units", "unit")
        return f"{value:g} {singular if value == 1 else self.unit}"

    def names(self, columns: tuple[str, ...]) -> str:
        """List some columns."""
        return listed([self.words.inside(name) for name in dict.fromkeys(columns)])


def design_sentences(design: StudyDesign, words: Words) -> list[str]:
    """Say how the people were chosen, and where the periods lie; and what of that is not known."""
    if (windows := design.windows) is None:
        return [NOT_KNOWN]
    telling = _Telling(design, words, words.time(windows.in_days) or "units of time")
    sentences = [sentence for step in design.steps for sentence in _told(step, telling)]
    if not design.knows_index and not design.last(Unknown):
        sentences.insert(
            0,
            "The groups and the index times were taken as the data gave them; how they were "
            "chosen is not known.",
        )
    return sentences


def listed(names: list[str]) -> str:
    """Write "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


@singledispatch
def _told(step: Step, telling: _Telling) -> Iterator[str]:
    raise TypeError(f"The methods have no sentence for the step {step.kind!r}.")


@_told.register
def _unknown(step: Unknown, telling: _Telling) -> Iterator[str]:
    yield (
        "The first part of the design is not known, since the ids, groups or index times were "
        "changed after the people had been chosen."
    )


@_told.register
def _filtered(step: Filtered, telling: _Telling) -> Iterator[str]:
    yield "The user then left out some people, by a rule that is not on record."


@_told.register
def _new_users(step: NewUsers, telling: _Telling) -> Iterator[str]:
    yield from _limits(step, telling)
    washout = f"at least {telling.long(step.washout)} of observation before it (the washout)"
    if step.compared:
        yield "New users of the treatment were compared with new users of an active comparator."
        yield f"The index time was the first prescription of either, with {washout}."
    else:
        yield f"Treatment started at a person's first prescription, with {washout}."
    if step.ages:
        yield f"New users had to be {_aged(step.ages)} at that prescription."
    if step.has_end:
        lasted = "its recorded supply"
        if step.usual_supply is not None:
            usual = telling.long(step.usual_supply)
            lasted = f"{lasted}, or {usual} if it had none" if step.supply else usual
        yield f"Each prescription lasted for {lasted}, and leftover supply was not carried over."
        grace = f"{telling.long(step.grace)} after" if step.grace else "at"
        switch = ", or at a prescription of the other drug" if step.compared else ""
        yield (
            f"Treatment ended {grace} the end of supply, unless another prescription had come by "
            f"then{switch}."
        )


@_told.register
def _history(step: History, telling: _Telling) -> Iterator[str]:
    when = "at any time" if step.lookback is None else f"in the {telling.long(step.lookback)}"
    steps, windows = telling.design.steps, telling.design.windows
    later = takewhile(lambda each: each is not step, reversed(steps))
    # Matching gives the people new index times.
    was_replaced = step.before == "index_time" and any(isinstance(s, Matched) for s in later)
    since = "the index time"
    if was_replaced:
        since = "the index time that each person had before matching"
    elif step.before and windows and step.before != windows.index:
        since = f"each person's {telling.words.inside(step.before)}"
    yield f"A history of {telling.names(step.names)} was a record {when} before {since}."


@_told.register
def _matched(step: Matched, telling: _Telling) -> Iterator[str]:
    if not telling.design.last(NewUsers) and not telling.design.last(Unknown):
        yield "The start of treatment was taken as the data gave it."
    yield from _limits(step, telling)
    rules = _exactly(step.on, telling)
    rules += [
        f"to within {width:g} on {telling.words.inside(name)}"
        for name, width in step.calipers.items()
    ]
    how = f" ({listed(rules)})" if rules else ""
    pool = "never treated" if step.controls == "never_treated" else "not yet treated"
    yield (
        f"Each treated person was matched{how} to {_controls(step.ratio)}, drawn at random "
        f"{'with' if step.replace else 'without'} replacement from those {pool} and under "
        "follow-up when treatment started."
    )
    whose = "the treated person" if step.prompt_method == "shift" else "the whole matched set"
    yield f"The start of treatment was the index time for {whose}."
    if step.washout:
        yield (
            f"Both groups had at least {telling.long(step.washout)} of observation before it "
            "(the washout)."
        )
    if step.ages:
        yield f"Both groups were {_aged(step.ages)} at the index time."
    if step.prompt_window is not None:
        done = "Controls were given a shifted index time"
        if step.prompt_method == "weights":
            done = f"Controls {'were' if _uses(step, telling) else 'were meant to be'} weighted"
        yield (
            f"{done} to allow for an event multiplying the hazard of treatment by "
            f"{step.prompt_factor:.3g}, for {telling.long(step.prompt_window)}."
        )


@_told.register
def _scored(step: Scored, telling: _Telling) -> Iterator[str]:
    score = f"a logistic propensity score from {telling.names(step.terms)}"
    if step.method == "weights":
        verb = "was" if _uses(step, telling) else "was meant to be"
        yield (
            f"Each control {verb} weighted by the odds of {score}, for the effect among "
            "the treated."
        )
    else:
        rules = [f"within {step.caliper:g} standard deviations on the logit of {score}"]
        rules += _exactly(step.on, telling)
        if step.index_within is not None:
            rules.append(f"within {telling.long(step.index_within)} on the index time")
        yield (
            f"Each treated person was matched to {_controls(step.ratio)}, without replacement, "
            f"{listed(rules)}."
        )


@_told.register
def _windowed(step: Windowed, telling: _Telling) -> Iterator[str]:
    words, long = telling.words, telling.long
    yield from _limits(step, telling)
    start = f"up to {long(step.prior)} before the index time" if step.prior else "at entry"
    end = f"{long(step.gap)} before it" if step.gap else "at the index time"
    if step.own_end:
        end = "at a time that was given for each person"
    yield f"The {words.period('prior')} began {start}, and ended {end}."
    after = f"{long(step.lag)} after the index time" if step.lag else "at the index time"
    until = f", or {long(step.post)} after the index time" if step.post else ""
    yield f"The {words.period('post')} began {after}, and ran until the end of follow-up{until}."
    if step.as_treated:
        yield AS_TREATED
    elif step.post_end:
        yield f"It ended at each person's {words.inside(step.post_end)}, if that came sooner."
        if (new_users := telling.design.last(NewUsers)) and new_users.has_end:
            yield "That time was taken as the data gave it, and not from the rule for the supply."
    if step.codes:
        which = "the one listed code" if step.codes == 1 else f"any of {step.codes:,} listed codes"
        yield f"Events were the records that matched {which}."
    if step.season:
        first, last = map(day_of_year, step.season)
        yield f"People were at risk only from {first} to {last} of each year."
    if step.until:
        yield (
            f"People were not at risk from each record until its end ({words.inside(step.until)})."
        )
    if step.repeat_within:
        after = "the end of" if step.until else "the time of"
        yield (
            f"For {long(step.repeat_within)} from {after} any record, further records were taken "
            "as repeats and not as events, and that time was not at risk."
        )
    if step.before_death:
        yield f"The last {long(step.before_death)} before death were left out, in either period."
    if step.drops_ongoing:
        yield "People whose index time lay within an event were left out."
    if step.shift and step.lag >= step.shift:
        yield "The lag included the index time, so events at that time were left out."
    elif step.shift:
        yield "Events at the index time counted in the post period."
    if step.drops_index:
        yield "Events at the index time were left out."
    if step.full:
        whole = "two windows were" if step.full == "both" else "prior window was"
        out = ", before any time was taken out," if step.has_holes or step.post_end else ""
        yield f"Only people whose {whole} whole{out} were kept."
    if step.only_whole:
        yield "The outcome was whether a window had any event. Windows cut short were left out."
    if step.slice_width:
        yield (
            f"The periods were cut into slices of {long(step.slice_width)}, outwards from the "
            "index time, and slices that were not whole were left out."
        )


def _limits(step: NewUsers | Matched | Windowed, telling: _Telling) -> Iterator[str]:
    """Tell the start and the end of the study, unless an earlier step had the same."""
    steps = telling.design.steps
    earlier = [getattr(each, "limits", {}) for each in takewhile(lambda s: s is not step, steps)]
    # A limit that only the cohort was given did not bind the washout or the matching.
    is_late = isinstance(step, Windowed) and telling.design.knows_index
    what = "Follow-up for events" if is_late else "Observation"
    for name, verb in (("study_start", "began"), ("study_end", "ended")):
        time = step.limits.get(name)
        if time and all(each.get(name) != time for each in earlier):
            bound = "earliest" if name == "study_start" else "latest"
            yield f"{what} {verb} {time} at the {bound}."


def _aged(ages: tuple[int | None, int | None]) -> str:
    youngest, oldest = ages
    if oldest is None:
        return f"aged {youngest or 0} years or more"
    return f"aged {youngest} to {oldest} years" if youngest else f"aged {oldest} years or less"


def _uses(step: Step, telling: _Telling) -> bool:
    """Tell whether the fit used this step's weights."""
    return telling.design.is_weighted and telling.design.balancing is step


def _exactly(on: tuple[str, ...], telling: _Telling) -> list[str]:
    return [f"exactly on {telling.names(on)}"] if on else []


def _controls(ratio: int) -> str:
    return "one control" if ratio == 1 else f"up to {ratio} controls"
