"""The keys that hold for one analysis: the shared sections, with its own keys laid over them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from perrmodels._errors import DataError
from perrmodels.protocol import _keys as keys
from perrmodels.protocol._problems import Problems
from perrmodels.protocol._section import Section
from perrmodels.study._trail import TREATMENT_END

# The options of a model that mean the same for every model that has them.
_OF_ANY_MODEL = ("terms", "cluster", "weights", "strata", "missing", "cov_type", "use_correction")


@dataclass(frozen=True)
class Settings:
    """The merged sections of one analysis, and its `own` keys."""

    design: Section
    records: Section
    matching: Section
    scoring: Section
    analysis: Section
    has_prescriptions: bool
    own: Section

    @classmethod
    def of(
        cls, sections: Mapping[str, Section], given: Collection[str], problems: Problems
    ) -> "Settings":
        """Return what holds for every analysis, given the titles of the sections that are there."""
        design = _with_follow(sections["design"])
        for title, names in (
            ("people", keys.OF_PEOPLE),
            ("prescriptions", ("supply", "dayfirst")),
            ("records", ("until", "dayfirst")),
        ):
            more = sections[title].only(names)
            for name in more.values.keys() & design.values.keys():
                if more.get(name) != design.get(name):
                    problems.add(more.at(name), f"{design.at(name)} has another value. Give one.")
            design |= more
        records = sections["records"].only(keys.DATED)
        steps = sections["match"], sections["propensity"], sections["analysis"]
        return cls(design, records, *steps, "prescriptions" in given, Section(""))

    def changed(self, own: Section, problems: Problems, *, is_main: bool) -> "Settings":
        """Lay an analysis's own keys over these."""

        def nested(title: str) -> Section:
            return Section.of(own.get(title, {}), own.at(title), keys.SECTIONS[title], problems)

        flat = own | nested("records")
        records, design = self.records, self.design
        changes = _with_follow(flat.only(keys.DESIGN).without(["id"]))
        if "file" in flat:
            # Another file has its own layout, though its columns may have the same names.
            records = records.only(["code", "time", "codes"])
            changes = changes.without(["date_format"])
            if design.at("until") == "[records] until":
                design = design.without(["until"])
        else:
            flat = flat.without(["date_format"])
        if self.is_as_treated and changes.get("follow") == "intention_to_treat":
            design = design.without(["post_end"])
        analysis = self.analysis if is_main else self.analysis.without(keys.FURTHER)
        if own.get("model", self.model) != self.model:
            kept = carried_over(analysis.values, own.get("model"))
            analysis = analysis.only([*kept, *keys.FURTHER])
        return replace(
            self,
            design=design | changes,
            records=records | flat.only([*keys.DATED, "codes"]),
            matching=self.matching | nested("match"),
            scoring=self.scoring | nested("propensity"),
            analysis=analysis | own.only(keys.ANALYSIS),
            own=own,
        )

    @property
    def model(self) -> str:
        """The name of the model."""
        return str(self.analysis.get("model", keys.ANALYSIS["model"].default))

    @property
    def is_compared(self) -> bool:
        """Whether the controls are the new users of another drug."""
        return "comparator" in self.design

    @property
    def has_groups(self) -> bool:
        """Whether the table of people has the groups and the index times already."""
        return not (self.has_prescriptions or "treated_at" in self.design)

    @property
    def is_matched(self) -> bool:
        """Whether untreated controls are to be matched, and lent an index time."""
        return not (self.is_compared or self.has_groups)

    @property
    def is_scored(self) -> bool:
        """Whether the groups are to be balanced by a propensity score."""
        return not self.is_matched and bool(self.scoring.places)

    @property
    def is_as_treated(self) -> bool:
        """Whether follow-up ends with treatment."""
        return bool(self.design.get("follow") == "as_treated")

    def cohort_options(self) -> dict[str, Any]:
        """Return the options of `Cohort.from_events`, but for those that pick the records."""
        options = self.design.filled(keys.COHORT)
        if self.is_as_treated:
            options["post_end"] = options["post_end"] or TREATMENT_END
        if self.is_scored:
            # The score has recoded the group already.
            options["treated_value"] = None
        return options

    def model_options(self, problems: Problems) -> dict[str, Any]:
        """Check the options of `from_cohort` and `fit`, and choose the method if none is given."""
        building, fitting = keys.model_keys(self.model)
        known, options = building | fitting, {}
        if "model" in self.analysis.places and "model" not in self.analysis.values:
            return {}
        for name, value in self.analysis.without(["model", *keys.FURTHER]).values.items():
            with problems.at(self.analysis.at(name)):
                if name not in known:
                    raise DataError(f"{self.model} has no such option. It has {', '.join(known)}.")
                options[name] = known[name].read(name, value)
        # Events then decide how long a person is at risk, which the conditional method forbids.
        events_matter = self.design.get("repeat_within") or "until" in self.design
        if self.model == "PERR_SC" and "method" not in options:
            is_forward = self.is_as_treated or events_matter
            options["method"] = "forward" if is_forward else "conditional"
        return options


def _with_follow(design: Section) -> Section:
    """Take a post period that ends with treatment for what it is: as-treated follow-up."""
    if design.get("post_end") != TREATMENT_END or "follow" in design.places:
        return design
    return design | Section(
        design.place, {"follow": "as_treated"}, {"follow": design.at("post_end")}
    )


def carried_over(options: Mapping[str, Any], model: str) -> dict[str, Any]:
    """Keep those of one model's options that also hold for another `model`."""
    building, fitting = keys.model_keys(model)
    known = building | fitting
    return {name: each for name, each in options.items() if name in _OF_ANY_MODEL and name in known}
