"""Work out which columns of the people a protocol needs, and name the key of a missing one."""

from collections.abc import Collection, Iterable

from perrmodels._errors import DataError
from perrmodels.columns._measures import column_of
from perrmodels.protocol import _keys as keys
from perrmodels.protocol._formulas import columns_in, covariates_in
from perrmodels.protocol._inputs import Source
from perrmodels.protocol._problems import Problems
from perrmodels.protocol._section import Section
from perrmodels.protocol._settings import Settings
from perrmodels.study._trail import TREATMENT_END, WEIGHT

# A cohort and its model use these without being asked, if the people have them.
_OF_A_DESIGN = ("episode", "match_set", WEIGHT)
_OF_ROWS = ("post",)
# The steps make these, so a column of `history` must not take their names.
RESERVED = ["treated", "treated_at", "index_time", "age", "propensity", TREATMENT_END]
RESERVED += [*_OF_A_DESIGN, *_OF_ROWS]


class PeopleColumns:
    """Ask the people's table for each column that no step, and none of `history`, makes."""

    def __init__(self, people: Source | None, history: Collection[str], problems: Problems) -> None:
        self._people, self._history, self._problems = people, history, problems

    def want(self, settings: Settings, options: dict[str, object]) -> None:
        """Ask for all that one analysis needs, given the `options` of its model."""
        design, values = settings.design, settings.design.filled(keys.DESIGN)
        names = ["id", "entry", "exit", "death", "born", "treated_at"]
        if settings.has_groups:
            names += ["treatment", "index"]
            self._ask([name for name in _OF_A_DESIGN if self.has(name)], "[people] file")
        for name in names:
            self._ask_for_role(name, values[name], settings)

        if settings.is_matched:
            self._want_for_matching(settings)
        made = self._after_choosing(settings)
        if settings.is_scored:
            scoring, early = settings.scoring, made - {"propensity", *_OF_A_DESIGN}
            covariates = covariates_in(scoring.get("formula", ""))
            self._describing(covariates, scoring, "formula", early, settings)
            self._ask(scoring.get("on") or (), scoring.at("on"), early)
            self._ask(map(column_of, scoring.get("balance") or ()), scoring.at("balance"), early)
        for name in ("prior_end", "post_end"):
            self._ask(filter(None, [values[name]]), design.at(name), made)
        if settings.is_as_treated and "post_end" not in design and "supply" not in design:
            self._want_end_of_treatment(design)

        analysis, made = settings.analysis, made | set(_OF_ROWS)
        for name in ("cluster", "weights", "strata"):
            given = options.get(name) or []
            self._ask(given if isinstance(given, list) else [given], analysis.at(name), made)
        for name in ("terms", "death_terms"):
            self._describing(
                columns_in(str(options.get(name) or "")), analysis, name, made, settings
            )
        self._describing(analysis.get("subgroups") or (), analysis, "subgroups", made, settings)

    def want_for_table1(self, report: Section, main: Settings) -> None:
        """Ask for the columns that Table 1 describes."""
        for name in ("table1", "median"):
            given = [each if self.has(each) else column_of(each) for each in report.get(name) or ()]
            self._describing(given, report, name, self._after_choosing(main), main)

    @property
    def wanted(self) -> list[str]:
        """The columns that have been asked for."""
        return [] if self._people is None else self._people.wanted

    def has(self, name: str) -> bool:
        """Tell whether the people's table has a column."""
        return self._people is not None and self._people.has(name)

    def _after_choosing(self, settings: Settings) -> set[str]:
        made = _of_new_users(settings) | set(self._history)
        if settings.is_matched:
            made |= {"treated", "index_time", "match_set", WEIGHT}
            made |= {"age"} if "born" in settings.design else set()
        if settings.is_scored:
            made |= {"propensity", WEIGHT}
            made |= {"match_set"} if settings.scoring.get("method") == "match" else set()
        return made

    def _want_for_matching(self, settings: Settings) -> None:
        matching, made = settings.matching, _of_new_users(settings)
        later = set(self._history) | (made & {"age"})
        if "born" in settings.design and not self.has("age"):
            later.add("age")
        for name in ("on", "calipers", "balance"):
            for each in map(column_of, matching.get(name) or ()):
                if each not in later:
                    self._ask([each], matching.at(name), made)
                    continue
                advice = f" Match on {settings.design.get('born')!r}." if each == "age" else ""
                why = f"{each!r} is known only at the index time, which controls get by matching."
                self._problems.add(matching.at(name), why + advice)

    def _want_end_of_treatment(self, design: Section) -> None:
        if self.has(TREATMENT_END):
            self._ask([TREATMENT_END], design.at("follow"))
        elif self._people is not None:
            self._problems.add(
                design.at("follow"),
                "As-treated follow-up needs the end of treatment. Give supply in [prescriptions], "
                "or name the people's column with that date as post_end.",
            )

    def _ask_for_role(self, role: str, name: str | None, settings: Settings) -> None:
        design = settings.design
        if role in design.places:
            # A value that is at fault has been told already.
            self._ask(filter(None, [design.get(role)]), design.at(role))
        elif name is not None and self._people is not None:
            with self._problems.at(f"[people] {role}"):
                try:
                    self._people.want(name)
                except DataError as error:
                    advice = "Name the column with this key"
                    if role in ("treatment", "index"):
                        advice += ", or give treated_at or [prescriptions] for the study to make it"
                    raise DataError(f"{error} {advice}.") from None

    def _describing(
        self, names: Iterable[str], section: Section, key: str, made: set[str], settings: Settings
    ) -> None:
        """Ask for columns whose levels the results will name."""
        names, person = list(names), settings.design.filled(keys.DESIGN)["id"]
        if person in names:
            why = f"{person!r} identifies people, and the results must hold nothing about a person."
            self._problems.add(section.at(key), why)
        self._ask(names, section.at(key), made)

    def _ask(self, names: Iterable[object], place: str, made: Collection[str] = ()) -> None:
        for name in map(str, names):
            if name not in made and self._people is not None:
                with self._problems.at(place):
                    self._people.want(name, made)


def _of_new_users(settings: Settings) -> set[str]:
    if not settings.has_prescriptions:
        return set()
    made = {"treated", "index_time"} if settings.is_compared else {"treated_at"}
    for name, needs in (("age", "born"), (TREATMENT_END, "supply")):
        if needs in settings.design:
            made.add(name)
    return made
