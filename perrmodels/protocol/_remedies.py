"""Follow the advice of the main analysis's checks, as analyses of their own."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from perrmodels._errors import DataError, EstimationError
from perrmodels.inference.checks._remedy import Remedy
from perrmodels.paper._design_words import listed
from perrmodels.protocol._plan import Analysis
from perrmodels.protocol._settings import carried_over

# One remedy can bring another concern to light. The trial of the advice allows as many rounds.
_ROUNDS = 4


def with_remedy(analysis: Analysis, remedy: Remedy) -> Analysis:
    """Return the analysis with the remedy's options."""
    selection, model, options = analysis.selection, analysis.model, analysis.options
    if "until" in remedy.needs and analysis.cohort["until"] is None:
        raise DataError(
            "The remedy needs the end of each event, such as the day of discharge. Name that "
            "column as until in [records]."
        )
    if remedy.match:
        if selection.matching is None:
            raise DataError("The remedy needs controls who are matched by the protocol.")
        matching = selection.matching | remedy.match
        selection = replace(selection, matching=matching, prompting=analysis.events)
    if remedy.model not in (None, model):
        model = str(remedy.model)
        options = carried_over(options, model)
    cohort, options = analysis.cohort | remedy.cohort, options | remedy.fit
    return replace(analysis, selection=selection, cohort=cohort, model=model, options=options)


def follow_advice(
    main: Analysis,
    remedies: Mapping[str, Remedy],
    fit: Callable[[Analysis], Any],
    check: Callable[[Any], Mapping[str, Remedy]],
) -> dict[str, tuple[Analysis, Any]]:
    """Return each unplanned analysis by its name, with its results or the error that stopped it.

    Each remedy is tried alone. Then all are applied together, and the checks are run again, until
    they advise nothing new. That analysis is put first, if it differs from the others.
    """
    found: dict[str, tuple[Analysis, Any]] = {}
    tried: list[tuple[Analysis, Any]] = []

    def outcome_of(analysis: Analysis) -> Any:
        if not any(analysis == done for done, _ in tried):
            try:
                tried.append((analysis, fit(analysis)))
            except (DataError, EstimationError) as error:
                tried.append((analysis, error))
        return next(results for done, results in tried if done == analysis)

    for name, remedy in _refits(remedies).items():
        try:
            analysis = with_remedy(main, remedy)
            found[f"Remedy for {name}"] = analysis, outcome_of(analysis)
        except DataError as error:
            found[f"Remedy for {name}"] = main, error
    alone, current, names = [main, *(done for done, _ in tried)], main, dict[str, None]()
    for _ in range(_ROUNDS):
        before = current
        for name, remedy in _refits(remedies).items():
            with suppress(DataError):
                if (following := with_remedy(current, remedy)) != current:
                    current, names[name] = following, None
        if current == before or isinstance(outcome_of(current), Exception):
            break
        remedies = check(outcome_of(current))
    if current not in alone:
        together = f"All remedies together ({', '.join(names)})"
        found = {together: (current, outcome_of(current))} | found
    return found


def changes(main: Analysis, other: Analysis) -> str:
    """List the keys in which an analysis differs from the main one, as a protocol gives them."""

    def keys(analysis: Analysis) -> dict[str, Any]:
        matching = {k: v for k, v in (analysis.selection.matching or {}).items() if "prompt" in k}
        return matching | analysis.cohort | {"model": analysis.model} | analysis.options

    usual = keys(main)
    changed = {name: value for name, value in keys(other).items() if usual.get(name) != value}
    written = {k: f'"{v}"' if isinstance(v, str) else f"{v:g}" for k, v in changed.items()}
    return listed([f"{name} = {value}" for name, value in written.items()])


def _refits(remedies: Mapping[str, Remedy]) -> dict[str, Remedy]:
    """Keep the remedies that change the analysis. The others ask more of the same fit."""
    return {name: remedy for name, remedy in remedies.items() if remedy.call is None}
