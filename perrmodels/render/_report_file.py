"""Choose a report's format by the name of its file."""

import os

from perrmodels.render._page import Part, page
from perrmodels.render._word import report_docx
from perrmodels.render._write_whole import PathLike


def report_file(path: PathLike, title: str, sections: dict[str, list[Part]]) -> bytes:
    """Return a report as a Word file if the path ends in .docx, and otherwise as an HTML page."""
    if os.fspath(path).lower().endswith(".docx"):
        return report_docx(title, sections)
    return page(title, sections).encode("utf-8")
