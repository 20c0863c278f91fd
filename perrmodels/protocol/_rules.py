"""Refuse keys that are missing, or that do not go together, before a function would."""

from perrmodels._errors import DataError
from perrmodels.cohorts._times import option_column, study_limits
from perrmodels.cohorts.choosing._prompting import Prompt
from perrmodels.cohorts.choosing._treatment_end import Supply
from perrmodels.cohorts.periods._windows import Windows
from perrmodels.columns._dates import DateStyle, read_times
from perrmodels.models._registry import MODELS
from perrmodels.protocol import _keys as keys
from perrmodels.protocol._formulas import columns_in
from perrmodels.protocol._problems import Problems
from perrmodels.protocol._section import Section
from perrmodels.protocol._settings import Settings
from perrmodels.study._trail import TREATMENT_END

_MEANINGS = {
    "prior": 'the length of the prior period, in days, or "all"',
    "post": 'the length of the post period, in days, or "all"',
    "treated": "the codes of the drug",
    "washout": "how many days a new user must be observed without the drug, such as 365",
    "formula": 'the terms of the propensity score, such as "treated ~ age + sex"',
    "born": "the column with the date or year of birth, in [people]",
    "death": "the column with the date of death, in [people]",
    "until": "the column with the end of each event, in [records]",
}
_NEEDS = {"ages": "born", "before_death": "death", "ongoing": "until"}


def check_rules(settings: Settings, problems: Problems) -> None:
    """Check one analysis."""
    design = settings.design
    required = ["prior", "post"] + (["treated", "washout"] if settings.has_prescriptions else [])
    for name in required:
        _require(design, name, problems)
    if settings.is_scored:
        _require(settings.scoring, "formula", problems)
        left, tilde, _ = settings.scoring.get("formula", "").partition("~")
        group = design.filled(keys.DESIGN)["treatment"]
        if tilde and columns_in(left) != [group]:
            why = f"Write {group} on the left of '~'. That column holds the two groups."
            problems.add(settings.scoring.at("formula"), why)
    for name, needed in _NEEDS.items():
        for section in (design, settings.matching):
            if _is_set(section, name, keys.DESIGN) and needed not in design:
                problems.add(section.at(name), f"This needs {needed}: {_MEANINGS[needed]}.")
    if MODELS[settings.model]._traits.deaths == "modelled" and "death" not in design:
        problems.add(settings.analysis.at("model"), f"This needs death: {_MEANINGS['death']}.")
    _check_steps(settings, problems)
    _check_values(settings, problems)
    _check_analysis(settings, problems)


def check_sections(base: Settings, given: list[str], problems: Problems) -> None:
    """Refuse a section that the main design has no use for."""
    if "match" in given and not base.is_matched:
        why = "These controls have index times of their own, so balance them with [propensity]."
        if base.has_groups:
            why = "Matching needs [prescriptions], or the column treated_at in [people]."
        problems.add("[match]", why)
    if "propensity" in given and base.is_matched:
        why = "This needs a comparator in [design]. To compare with non-users, use [match]."
        problems.add("[propensity]", why)
    elif "propensity" in given:
        _require(base.scoring, "formula", problems)


def _require(section: Section, name: str, problems: Problems) -> None:
    if name not in section.places:
        problems.add(section.at(name), f"This key is missing. Give {_MEANINGS[name]}.")


def _is_set(section: Section, name: str, known: dict[str, keys.Key]) -> bool:
    """Tell whether a key has another value than its default."""
    value = section.get(name)
    return value is not None and not (
        isinstance(value, str | int | float) and value in (known[name].default, 0)
    )


def _check_steps(settings: Settings, problems: Problems) -> None:
    """Refuse the keys of a step that this design does not take."""
    design = settings.design

    def refuse(names: list[str], why: str) -> None:
        for name in names:
            if _is_set(design, name, keys.DESIGN):
                problems.add(design.at(name), why)

    if settings.has_prescriptions:
        refuse(["treated_at"], "[prescriptions] gives the start of treatment. Leave one out.")
    else:
        of_drugs = ["treated", "comparator", "supply", "grace", "missing_supply"]
        refuse(of_drugs, "This needs the section [prescriptions].")
    if settings.has_groups:
        why = "This needs [prescriptions], or the column treated_at in [people]."
        refuse(["washout", "born", "ages"], why)
    else:
        why = "The study makes the groups and their index times. Leave this key out."
        refuse(["treatment", "treated_value", "index"], why)
    if design.get("post_end") == TREATMENT_END and not settings.is_as_treated:
        refuse(["post_end"], "This ends follow-up with treatment, which is not intention to treat.")
    elif settings.is_as_treated and "supply" in design and design.get("post_end") != TREATMENT_END:
        why = (
            "As-treated follow-up ends when the supply does, and this key would replace that end. "
            "To end follow-up at another time as well, put that time in the column of exit."
        )
        refuse(["post_end"], why)
    if "match" in settings.own and not settings.is_matched:
        problems.add(settings.own.at("match"), "This analysis has no matching to change.")
    if "propensity" in settings.own and settings.is_matched:
        problems.add(settings.own.at("propensity"), "This needs a comparator.")
    if settings.is_scored and settings.scoring.get("method") != "match":
        for name in ("caliper", "ratio", "on", "index_within"):
            if settings.scoring.get(name) and _is_set(settings.scoring, name, keys.PROPENSITY):
                problems.add(settings.scoring.at(name), 'This needs method = "match".')


def _check_values(settings: Settings, problems: Problems) -> None:
    """Let the functions' own checks see the values that must suit each other."""
    design, values = settings.design, settings.design.filled(keys.DESIGN)
    if "prior" in values and "post" in values:
        with problems.at(design.at("gap" if values["gap"] else "prior")):
            Windows.of(values, values["index_day"], None, in_days=True)
    if settings.has_prescriptions and ("supply" in design.values or "supply" not in design):
        with problems.at(design.at("grace" if values["grace"] else "missing_supply")):
            Supply.of(values["supply"], values["grace"], values["missing_supply"], in_days=True)
    limits = option_column("study_start", values["study_start"])
    limits |= option_column("study_end", values["study_end"])
    if limits:
        with problems.at(" and ".join(map(design.at, limits))):
            style = DateStyle(values["dayfirst"], values["date_format"])
            if style.form is None:
                times = read_times(list(limits.values()), style).values
                study_limits(dict(zip(limits, times, strict=True)))
    if settings.is_matched:
        given = settings.matching.filled(keys.MATCH)
        window, factor, method = (given[f"prompt_{n}"] for n in ("window", "factor", "method"))
        with problems.at(settings.matching.at("prompt_window")):
            if window is None and (factor or method != "weights" or given["repeat_within"]):
                raise DataError("This key is missing. The other keys for prompting need it.")
            Prompt.of(window, window, factor, method, given["controls"])


def _check_analysis(settings: Settings, problems: Problems) -> None:
    analysis, model = settings.analysis, MODELS[settings.model]
    for name in ("over_time", "drift"):
        if analysis.get(name) and (model._input.kind != "intervals" or settings.model == "PEHR"):
            why = f"This needs a model of all events with their times, and {settings.model} is not."
            problems.add(analysis.at(name), why)
    post, cuts = settings.design.get("post"), analysis.get("over_time")
    if post and cuts and cuts[-1] >= post:
        problems.add(analysis.at("over_time"), f"Each cut must lie within post = {post:g}.")
