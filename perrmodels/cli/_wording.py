"""Put the library's advice, which is written for Python, into the terms of a command."""

import re
from typing import Any

from perrmodels.cli._flags import COMMANDS, as_flag

# Advice that needs other words, and not only another spelling. The order matters.
_PHRASES = {
    r" See the result's \.matching\.": "",
    r" If that is so, pass independent=True\.": "",
    r"(both )?events= and (?=prompt_window=)": "",
    r"match\(events=, (.*?)\)": r"\1",
    r"give match death= too": "match them here, with treated_at= and death=",
    r"give Cohort death=, or name one with check\(death=\)": "build the rows with --death in "
    "'perrmodels cohort'",
    r"([Gg])ive Cohort(\.from_events)? death=": r"\1ive --death to 'perrmodels cohort'",
    r"Cohort's (?=\w+=)": "",
    r"\b(a )?Cohort(\.slices)?\b": "'perrmodels cohort'",
    r"(?<=, )as match gives": "as matching gives",
    r"use propensity\.": "leave out treated_at=.",
    r"a PERR model's conventional\(\)": "a PERR model",
    r"a max_order above 1, or None": "max_order= above 1",
    r"of a set length, not None": "of a set length, not 'all'",
    r" with \.dt\.tz_localize\(\.\.\.\)": "",
    r", as perrmodels\.read_table does": "",
    r"call reset_index\(\) first": "save it as a column",
    r"Call reset_index\(\)": "Make it a column",
    r"that to_json wrote": "that --json wrote",
    r"^negative_control must be": "--calibrate must name",
    r"[;,] compare with bootstrap\(\)": "",
    r", by pretrend\(.*?\)": "",
    r"See which in ph_test\(robust=True\), and stratify on it": "Stratify on the covariate",
    r",? and look at its plot\(\)": "",
    r"call it on": "use it with",
    r"([Cc])all (?=(over_time|drift|absolute|check)\()": "use ",
    r"\bsensitivity\(\)": "u= or d=",
    r"(?<=\d),(?= [\d., e+]*\]\) beside)": "",
    r"\bover_time\(\[(.*?)\]\)": r"--over-time \1",
    r"\bsensitivity\((\w)=\.\.\.\)": r"\1=",
    r"\b(effects\(by=\.\.\.\)|subgroups\(\))": "by=",
    r"\b(check|calibrate|over_time|drift|absolute)\((\w*|\.\.\.)\)": r"\1=",
    r"\.?\bfit\((\w+=.*?)\)": r"\1",
}
# A sentence that calls one of these methods is left out, since no flag does the same.
_ONLY_IN_PYTHON = re.compile(
    r"\b(pretrend|ph_test|scale_test|bootstrap|conventional|interaction_test|plot|plot_\w+)\("
)
_SENTENCE_END = re.compile(r"(?<=\.) ")
_OFFERED = {
    command: {name for flags in groups.values() for name in flags}
    for command, groups in COMMANDS.items()
}
_NAMES = sorted(set().union(*_OFFERED.values()))
_ANY = "|".join(_NAMES)
_NUMBER = r"-?\d+(\.\d+)?(e[+-]\d+)?"
_OPTION = re.compile(
    # Quoted text is the user's own, and stays as it is.
    r"""(?<!\w)'[^']*'|"[^"]*\""""
    rf"""|(?<![\w/\\.-])(?P<name>{_ANY})=(?P<value>'[^']*'|"[^"]*"|{_NUMBER}|\w*)(?![\w/\\-])"""
    # A name with an underscore is no English word, so it is an option even without a sign.
    rf"|(?<![\w/\\.-])(?P<bare>{'|'.join(name for name in _NAMES if '_' in name)})\b(?![/\\])"
)
# A refusal of an option begins with its name, or with a list of names.
_SUBJECTS = re.compile(rf"^({_ANY})((, | and )({_ANY}))*(?= (must|needs?|is|appl\w+|both|has)\b)")


def in_flags(message: str, options: dict[str, Any]) -> str:
    """Reword a message for the command whose `options` these are. The formula in it is kept."""
    formula, command = options.get("formula"), options.get("command", "")
    if command == "run":
        # A protocol's keys are spelt as the options are.
        return message.replace("overwrite=True", "--overwrite")
    if formula and formula in message:
        return formula.join(in_flags(part, options) for part in message.split(formula))
    for phrase, other in _PHRASES.items():
        message = re.sub(phrase, other, message)
    sentences = _SENTENCE_END.split(message)
    message = " ".join(each for each in sentences if not _ONLY_IN_PYTHON.search(each))
    message = _SUBJECTS.sub(lambda found: re.sub(rf"\b({_ANY})\b", r"\1=", found[0]), message)
    return _OPTION.sub(lambda found: _as_flag(found, command), message)


def _as_flag(found: re.Match[str], command: str) -> str:
    """Spell an option as its flag, and name the command that has it if this one does not."""
    name, value = found["name"] or found["bare"], found["value"]
    if name is None:
        return found[0]
    text = as_flag(f"no_{name}" if value == "False" else name)
    if value and value not in ("True", "False"):
        text += " all" if value == "None" else f" {value}"
    if name in _OFFERED.get(command, _NAMES):
        return text
    other = next(each for each, names in _OFFERED.items() if name in names)
    return f"{text} in 'perrmodels {other}'"
