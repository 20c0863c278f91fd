"""Check the time before the index for a short spike, a flare, or a slow drift."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from perrmodels._errors import DataError
from perrmodels.inference.checks._evidence import Evidence
from perrmodels.inference.checks._finding import STRICT, Finding, allowed, concern, no_sign
from perrmodels.inference.checks._pretrend import pretrend
from perrmodels.inference.checks._remedy import Remedy
from perrmodels.inference.checks._stretches import LogRatio, Stretches
from perrmodels.inference.checks._timing import Timing
from perrmodels.study._steps import Matched

# The lengths of spike that are tried, in days, and one more that a spike may be widened to.
_WINDOWS, _WIDEST = (7, 14, 30, 60, 90), 135
# A contrast that has changed by less than this over the prior period is too small to matter.
_MATTERS = np.log(1.03)
_SPIKE = np.log(1.25)
_DRIFT = Remedy(call="drift", beside=True)
_BOTH = "Report drift() beside the estimate. Its row 'steady drift' is right under either cause."


@dataclass(frozen=True)
class _Spike:
    """The groups' contrast in the last `days` before the index, over all the earlier time."""

    timing: Timing
    days: float
    size: LogRatio

    @cached_property
    def step(self) -> LogRatio:
        """The same, over the time just before."""
        stretches = _before(self.timing, [3 * self.days, self.days, 0])
        return stretches.contrast(np.s_[1:], np.s_[:1])

    @cached_property
    def mirror(self) -> LogRatio:
        """The contrast in as many days after the index, over all the later time."""
        who, lags = self.timing.with_events, self.timing.day * np.array([0, self.days, np.inf])
        stretches = self.timing.around(who, [self.timing.post_begin[who] + lag for lag in lags])
        return stretches.contrast(np.s_[:1], np.s_[1:])

    @property
    def is_mirrored(self) -> bool:
        """Whether the time after the index has it too, as with a flare of the illness."""
        return self.mirror.value / self.size.value > 0.4

    @property
    def is_sharp(self) -> bool:
        """Whether it begins suddenly and ends at the index, as when events prompt treatment."""
        sign = np.sign(self.size.value)
        return bool(
            abs(self.size.value) > _SPIKE
            and sign * self.step.z > 2.5
            and self.step.value / self.size.value > 0.6
            and sign * (self.size - self.mirror).z > 2.5
            and not self.is_mirrored
        )


def pre_index_trend(study: Evidence) -> Finding:
    """Test the groups' contrast in the last days of the prior period, and in its two halves."""
    study.cells.need_periods("This check")
    if study.fit.hazards.everyone.ends_at_first_events():
        return _between_people(study)
    timing = study.timing
    slope, spike, tests = _contrasts(timing)
    strongest = slope if spike is None or abs(slope.z) > abs(spike.size.z) else spike.size
    if not strongest.z:
        raise DataError(
            "This check needs each group to have events in both halves of the prior period."
        )
    # Half of the level goes to the slope, and half is shared by the windows.
    pvalue = min(2 * slope.pvalue, 1.0 if spike is None else 2 * tests * spike.size.pvalue, 1.0)
    test = strongest.z**2, pvalue
    look = f"pretrend({timing.length(timing.lengths[0] / timing.day / 12):g}, 6).plot() shows it."
    if pvalue >= STRICT:
        reading = (
            "The contrast between the groups shows no clear change as the index time nears. This "
            "is consistent with parallel trends. But a slow drift is hard to see, and the test "
            "says nothing of what would have happened afterwards."
        )
        return no_sign(*test, reading).clear()
    if spike is not None and spike.is_sharp:
        return _prompted(study, spike, test, look).clear()
    if abs(strongest.value) < _MATTERS:
        reading = (
            "The contrast between the groups changes before the index, by too little to matter."
        )
        return allowed(*test, reading).clear()
    is_even = 0.8 < timing.lengths[0] / timing.lengths[1] < 1.25
    if spike is not None and spike.is_mirrored and abs(spike.mirror.z) > 2 and is_even:
        reading = (
            "The contrast between the groups peaks around the index, on both sides, as when "
            "treatment is given for a flare of the illness. In windows of equal length the two "
            "sides cancel."
        )
        return allowed(*test, reading).clear()
    reading = (
        f"The contrast between the groups is {slope.ratio:.2f} times as large in the second half "
        "of the prior period as in the first. The groups may be drifting apart, which breaks the "
        "parallel trends assumption and biases the estimate. Or treatment may be given for a "
        f"flare of the illness. The data cannot tell which. {look}"
    )
    return concern(*test, reading, _BOTH, _DRIFT, explains=("proportional hazards",)).clear()


def _contrasts(timing: Timing) -> tuple[LogRatio, _Spike | None, int]:
    """Return the second half over the first, the clearest spike, and how many were tried."""
    half = timing.lengths[0] / timing.day / 2
    windows = [days for days in (*_WINDOWS, _WIDEST) if days <= half]
    lags = sorted({0, *windows, half, np.inf}, reverse=True)
    before = _before(timing, lags)

    def back(far: float, near: float) -> slice:
        return slice(lags.index(far), lags.index(near))

    slope = before.contrast(back(half, 0), back(np.inf, half))
    sizes = [before.contrast(back(days, 0), back(np.inf, days)) for days in windows]
    if not any(size.z for size in sizes):
        return slope, None, 0
    tried = sizes[: len(_WINDOWS)]
    best = int(np.argmax([abs(size.z) for size in tried]))
    peak = sizes[best].value
    # A window that is too long does less harm than one that is too short.
    while best + 1 < len(windows):
        days, longer = windows[best : best + 2]
        rest = before.contrast(back(longer, days), back(np.inf, longer))
        if not (np.sign(peak) * rest.z > 2.5 and rest.value / peak > 0.15):
            break
        best += 1
    return slope, _Spike(timing, windows[best], sizes[best]), len(tried)


def _before(timing: Timing, lags: list[float]) -> Stretches:
    """Count between some numbers of days before the end of the prior period."""
    who = timing.with_events
    return timing.around(who, [timing.prior_end[who] - lag * timing.day for lag in lags])


def _prompted(study: Evidence, spike: _Spike, test: tuple[float, float], look: str) -> Finding:
    timing, cohort, matched = study.timing, study.cohort, study.record.design.balancing
    window = timing.length(spike.days + (cohort.gap / timing.day if cohort else 0))
    reading = (
        f"In the last {timing.words(spike.days)} before the index, the contrast between the groups "
        f"is {spike.size.ratio:.2g} times what it was earlier. "
    )
    if spike.size.value < 0:
        reading += f"Events seem to delay treatment. {look}"
        step = f"Build the cohort with gap={window:g}."
        return concern(*test, reading, step, Remedy(cohort={"gap": window}))
    reading += (
        "Events may bring treatment forward (event-dependent treatment), or the illness may "
        f"worsen just before it. The data cannot tell which. {look}"
    )
    # The weights are for matched, never-treated controls. An unknown design may have them.
    can_weight = not study.record.design.knows_index and matched is None
    if isinstance(matched, Matched):
        can_weight = matched.controls == "never_treated" and matched.prompt_method is None
    if not can_weight:
        step = "No further option corrects this. Report it, with sensitivity()."
        return concern(*test, reading, step)
    options = {"prompt_window": window}
    # Matching reads the records as they are, so it must be told what the cohort has left out.
    if cohort and (cohort.drops_index or cohort.shift or cohort.gap):
        options["prompt_factor"] = float(f"{spike.size.ratio:.2g}")
    if cohort and cohort.repeat_within:
        options["repeat_within"] = cohort.repeat_within
    written = ", ".join(f"{name}={value:g}" for name, value in options.items())
    step = (
        f"Match again with events= and {written}, which weights the controls. Report that "
        "estimate beside this one."
    )
    remedy = Remedy(match=options, needs=("events",), beside=True)
    found = concern(*test, reading, step, remedy, explains=("stopping",))
    return replace(found, only_explained_by=("index day", "repeat codes"))


def _between_people(study: Evidence) -> Finding:
    """Use `pretrend`, for rows that end at first events, where nobody is their own control."""
    sample = study.fit.hazards.everyone
    prior = np.bincount(sample.people.codes, sample.person_time * (sample.post == 0))
    width = float(f"{np.median(prior[prior > 0]) / 6:.2g}")
    test, call = pretrend(study.fit, width, 3), f"pretrend({width:g}, 3)"
    if not test.pvalue < STRICT:
        reading = (
            f"The contrast between the groups shows no clear change before the index, by {call}."
        )
        return no_sign(test.statistic, test.pvalue, reading).clear()
    reading = "The contrast between the groups changes as the index time nears."
    step = (
        f"Look at {call}.plot(). If the rows hold all events, and not only first events, this "
        "check can say more."
    )
    return concern(test.statistic, test.pvalue, reading, step).clear()
