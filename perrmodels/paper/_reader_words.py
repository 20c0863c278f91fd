"""Reword notes for a paper's readers, who know neither this package's calls nor its model names.

Stored results hold the notes as they were written for the analyst, so this works on the text.
"""

import re

_CODE = re.compile(r"\w\(|\w=")
_ORDER = "(?:Pass|Use|Give|Fit|Build|See|Look|Report|Run|Call|Compare|Name|Add|Set|Match|Then|Try)"
_PLAIN = {
    # Advice at the end of a sentence, and then the names of options within one.
    rf"[:;,] (?:and |or )?(?i:{_ORDER}|by) [^:;]*\w[(=].*": ".",
    r": fit PERR_AG to the intervals": ", which this model does not use",
    r"\b(\w+)=['\"]([^'\"]*)['\"]": r'\1 "\2"',
    r"\b(\w+)=(?=[\w.]*\w)": r"\1 ",
    r"\bno id=": "no identifier of people",
    r"\bid=": "an identifier of people",
    r"\b(\w+)=": r"\1",
    r"\b(\w+)\(\)": r"\1",
    r"\bPERR_SC\b": "the self-controlled model",
    r"\bPERR_AG\b": "the Andersen-Gill model",
    r"\bPERR_CF\b": "the conditional frailty model",
    r"\bPERR_JF\b": "the joint frailty model",
    r"\bPERR_RR\b": "the prior event risk ratio",
}


def for_readers(text: str) -> str:
    """Leave out the advice on what to type, and put the names in the rest into plain words."""
    kept = []
    for sentence in re.split(r"(?<=\.) (?=[A-Za-z])", text):
        is_advice = re.match(rf"{_ORDER} |pretrend\(", sentence) and _CODE.search(sentence)
        if is_advice:
            continue
        for pattern, words in _PLAIN.items():
            sentence = re.sub(pattern, words, sentence)
        kept.append(re.sub("^the ", "The ", sentence))
    return " ".join(kept)
