"""Check a whole protocol, and lay out its analyses, before any row of data is read."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from perrmodels._errors import DataError, did_you_mean
from perrmodels.columns._measures import column_of
from perrmodels.protocol import _keys as keys
from perrmodels.protocol._columns import RESERVED, PeopleColumns
from perrmodels.protocol._formulas import covariates_in
from perrmodels.protocol._inputs import Inputs
from perrmodels.protocol._plan import Analysis, Condition, Options, Plan, Role, Selection
from perrmodels.protocol._problems import Problems
from perrmodels.protocol._rules import check_rules, check_sections
from perrmodels.protocol._section import Section
from perrmodels.protocol._settings import Settings
from perrmodels.protocol._tables import Dated
from perrmodels.protocol._written import Writer, words_in
from perrmodels.render._words import Words
from perrmodels.results._site_folder import RUN

_ROLES: dict[str, Role] = {
    "outcomes": "outcome",
    "negative_controls": "negative control",
    "variations": "variation",
}
_FOR_HISTORY = ("id", "entry", "exit", "index", "dayfirst", "date_format")


def make_plan(given: Mapping[str, Any], folder: Path) -> Plan:
    """Return the plan, or raise one `DataError` that tells all the protocol's faults."""
    # This comes first, since the keys of a later format would all seem to be faults.
    keys.TOP["format_version"].read("format_version", given.get("format_version", 1))
    return _Planner(given, folder).plan()


class _Planner:
    """Its methods go on after a fault, and give None for what the fault leaves unknown."""

    def __init__(self, given: Mapping[str, Any], folder: Path) -> None:
        self.given, self.problems = given, Problems()
        self.inputs, titles = Inputs(folder, self.problems), [*keys.SECTIONS, *keys.NAMED]
        loose = {name: value for name, value in given.items() if name not in (*titles, RUN)}
        for name in [name for name, value in loose.items() if isinstance(value, Mapping)]:
            hint = did_you_mean(name, titles) or f" The sections are: {', '.join(titles)}."
            self.problems.add(f"[{name}]", f"There is no such section.{hint}")
            del loose[name]
        self.top = Section.of(loose, "", keys.TOP, self.problems)
        self.sections = {
            title: Section.of(given.get(title, {}), f"[{title}]", known, self.problems)
            for title, known in keys.SECTIONS.items()
        }
        self.base = Settings.of(self.sections, given.keys(), self.problems)
        self.person = self.base.design.filled(keys.DESIGN)["id"]

    def plan(self) -> Plan:
        problems, people = self.problems, self.inputs.source(self.sections["people"])
        conditions = dict(self._named("history", keys.HISTORY))
        history = [self._condition(name, own) for name, own in conditions.items()]
        columns = PeopleColumns(people, conditions, problems)
        check_sections(self.base, list(self.given), problems)
        settings, analyses = dict[str, Settings](), list[Any]()
        for role, name, each in self._settings():
            if name in settings:
                problems.add(each.own.place, "Another analysis has this name. Rename one.")
            check_rules(each, problems)
            settings[name], options = each, each.model_options(problems)
            columns.want(each, options)
            analyses.append(self._analysis(name, role, each, options, next(iter(analyses), None)))
        if not settings:
            check_rules(self.base, problems)
            columns.want(self.base, self.base.model_options(problems))
        main = next(iter(settings.values()), self.base)
        self._question_variations(analyses)
        report = self._report(main, columns, [*conditions], [*settings])
        problems.raise_any()

        assert people is not None
        writer = Writer(self.inputs, self.sections, self.base)
        written = self.top.filled(keys.TOP) | writer.shared(self.given.keys())
        written["history"] = {name: writer.own(own) for name, own in conditions.items()}
        for title, role in _ROLES.items():
            of_role = [each for each in analyses if each.role == role]
            written[title] = {a.name: writer.analysis(settings[a.name], a) for a in of_role}
        written = {title: each for title, each in written.items() if each != {}}
        written["report"] = report | {"table1": report["table1"] or False}
        known = [each for each in history if each is not None]
        words = words_in(written) | self.inputs.words | set(RESERVED)
        title = self.top.get("title")
        return Plan(title, people, known, analyses, report, self.inputs, written, words)

    def _question_variations(self, analyses: list[Analysis | None]) -> None:
        if not analyses or (main := analyses[0]) is None:
            return
        for each in filter(None, analyses):
            if each == replace(main, name=each.name, role="variation", further=each.further):
                self.inputs.warnings.append(f"The variation {each.name!r} changes nothing.")

    def _named(self, title: str, known: Mapping[str, keys.Key]) -> Iterator[tuple[str, Section]]:
        """Yield the entries of a section in which the user chooses the keys."""
        given = self.given.get(title, {})
        if not isinstance(given, Mapping):
            self.problems.add(f"[{title}]", "This must be a table of names, each with its keys.")
            return
        shared = {}
        if title == "history" and not isinstance(given.get("lookback", {}), Mapping | list):
            shared = {"lookback": given["lookback"]}
        for name, value in given.items():
            place = f"[{title}] {name}"
            if name in shared:
                continue
            if not (isinstance(name, str) and name.strip()):
                self.problems.add(place, "A name must be some text.")
            elif isinstance(value, Mapping):
                yield name, Section.of(shared | dict(value), place, known, self.problems)
            elif title == "variations":
                self.problems.add(place, "Give the keys to change, as in { prior = 182 }.")
            else:
                own = Section.of(shared, "[history]", known, self.problems)
                yield name, Section(place, {"codes": value}, {"codes": place}) | own

    def _settings(self) -> Iterator[tuple[Role, str, Settings]]:
        main = None
        for title, role in _ROLES.items():
            for name, own in self._named(title, keys.OWN):
                start = main if main is not None and role == "variation" else self.base
                each = start.changed(own, self.problems, is_main=main is None)
                main = main or each
                yield role, name, each
            if main is None and title == "outcomes":
                why = 'Name at least one outcome, as in Pneumonia = "codes/pneumonia.csv".'
                self.problems.add("[outcomes]", why)

    def _condition(self, name: str, own: Section) -> Condition | None:
        if name in (*RESERVED, self.person):
            self.problems.add(own.place, "The study has a column of this name. Choose another.")
        if "codes" not in own:
            self.problems.add(own.at("codes"), "This key is missing. Give the codes to look for.")
        if "date_format" in own and "file" not in own:
            self.problems.add(own.at("date_format"), "This is for a condition with its own file.")
        records = self.base.changed(own, self.problems, is_main=False).records
        found = self._dated(records, {"codes": records}, None)
        return found and Condition(name, found[0], own.get("lookback"))

    def _dated(
        self, table: Section, lists: Mapping[str, Section], extra: tuple[Section, str] | None
    ) -> tuple[Dated, dict[str, list[Any]]] | None:
        """Check a table of dated records. `lists` has the section of each key that gives codes."""
        names = table.filled(keys.DATED) | {"id": table.get("id") or self.person}
        codes = {
            key: self.inputs.codes(section.get(key), section.at(key), names["code"])
            for key, section in lists.items()
            if key in section
        }
        if (source := self.inputs.source(table)) is None:
            return None
        wanted = {table.at(key): names[key] for key in ("id", "time", *(["code"] if codes else []))}
        more = None if extra is None else extra[0].get(extra[1])
        if extra is not None and isinstance(more, str):
            wanted[extra[0].at(extra[1])] = more
        for place, name in wanted.items():
            with self.problems.at(place):
                source.want(name)
        listed = [code for each in codes.values() for code in each] if codes else None
        more = more if isinstance(more, str) else None
        return Dated(source, names["id"], names["time"], names["code"], listed, more), codes

    def _analysis(
        self, name: str, role: Role, settings: Settings, options: Options, main: Analysis | None
    ) -> Analysis | None:
        records, design = settings.records, settings.design
        found = self._dated(records, {"codes": records}, (design, "until"))
        events = found and found[0]
        if events and events.codes is None and events.source.has(events.code):
            is_shared = records.at("file") == "[records] file"
            if is_shared or "code" in settings.own:
                why = 'This key is missing. Give the codes, or ["*"] to count every record.'
                self.problems.add(settings.own.at("codes"), why)
        selection = self._selection(settings, events)
        if events is None or selection is None:
            return None
        is_inherited = settings.matching.at("prompt_window") == "[match] prompt_window"
        if main is not None and is_inherited and role != "variation":
            # The outcomes share one set of weights: those for the events of the main one.
            selection = _prompted_as(selection, main.selection)
        further = {
            k: each for k, each in settings.analysis.only(keys.FURTHER).values.items() if each
        }
        cohort = settings.cohort_options()
        return Analysis(name, role, selection, events, cohort, settings.model, options, further)

    def _selection(self, settings: Settings, events: Dated | None) -> Selection | None:
        design, seed = settings.design, {"seed": self.top.filled(keys.TOP)["seed"]}
        values = design.filled(keys.DESIGN)
        users = matching = scoring = prescriptions = prompting = None
        if settings.has_prescriptions:
            lists = dict.fromkeys(("treated", "comparator"), design)
            found = self._dated(self.sections["prescriptions"], lists, (design, "supply"))
            if found is None:
                return None
            prescriptions, users = found[0], design.filled(keys.NEW_USERS) | found[1]
        if settings.is_matched:
            matching = design.only(keys.OF_MATCHING).values | seed | settings.matching.values
            matching["treated_at"] = values["treated_at"] or "treated_at"
            if matching.get("prompt_window") is not None:
                prompting = events
                matching.setdefault("repeat_within", values["repeat_within"])
        if settings.is_scored:
            shared = [*_FOR_HISTORY, "treated_value"]
            scoring = design.only(shared).values | seed | settings.scoring.values
            if "~" not in (formula := scoring.get("formula", "")):
                scoring["formula"] = f"Q({values['treatment']!r}) ~ {formula}"
        names = {name: values[name] for name in _FOR_HISTORY}
        return Selection(users, matching, scoring, prescriptions, prompting, names)

    def _report(
        self, main: Settings, columns: PeopleColumns, history: list[str], analyses: list[str]
    ) -> Options:
        section = self.sections["report"]
        columns.want_for_table1(section, main)
        report = section.filled(keys.REPORT)
        if "table1" not in section.places:
            report["table1"] = _usual_table1(main, history)
        shown = list(map(column_of, report["table1"] or ()))
        with self.problems.at(section.at("median")):
            if not set(report["median"] or ()) <= set(report["table1"] or ()):
                raise DataError("Each of these must be a column of table1 too.")
        with self.problems.at(section.at("labels")):
            Words.of(report["labels"], [*analyses, *shown, *columns.wanted])
        with self.problems.at(section.at("effectiveness")):
            if report["effectiveness"] and main.model == "PERD":
                raise DataError("Effectiveness needs a ratio, and PERD gives a difference.")
        return report


def _prompted_as(selection: Selection, main: Selection) -> Selection:
    if selection.matching is None or main.matching is None or main.prompting is None:
        return selection
    matching = selection.matching | {"repeat_within": main.matching["repeat_within"]}
    return replace(selection, matching=matching, prompting=main.prompting)


def _usual_table1(main: Settings, history: list[str]) -> list[str]:
    """Choose the age, what the groups were balanced on, and the conditions of `history`."""
    names = ["age"] if "born" in main.design else []
    if main.is_scored:
        names += covariates_in(main.scoring.get("formula", ""))
    if main.is_matched and not names + history:
        names += [f"C({name})" for name in main.matching.get("on", ())]
    return list(dict.fromkeys([*names, *history]))
