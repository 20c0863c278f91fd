"""Three additions to Sphinx: equations as MathML, links from names, and the commands' help."""

import contextlib
import inspect
import io
import os
from typing import Any
from unittest import mock

from docutils import nodes
from math_core import LatexToMathML
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import perrmodels as pm
from perrmodels.cli import main


def write_mathml(writer: Any, node: nodes.Element) -> None:
    """Write an equation as MathML, which browsers draw without a script."""
    is_block = isinstance(node, nodes.math_block)
    mathml = LatexToMathML().convert_with_local_state(node.astext(), displaystyle=is_block)
    writer.body.append(mathml)
    raise nodes.SkipNode


def _targets(*, in_docstring: bool) -> dict[str, str]:
    """Return the full name of each object, by the text that stands for it on a page."""
    targets = {name: name for name in pm.__all__ if callable(getattr(pm, name))}
    targets["Cohort.from_events"] = "Cohort.from_events"
    # In a docstring, a method's name means that of its own class. Elsewhere, take the usual model.
    if not in_docstring:
        for name in ("from_cohort", "from_formula", "fit"):
            targets[name] = f"PERR_SC.{name}"
        for name, _ in inspect.getmembers(pm.results.CoxResults, inspect.isfunction):
            if name != "plot":
                targets[name] = targets[f"{name}()"] = f"results.CoxResults.{name}"
    return {text: f"perrmodels.{name}" for text, name in targets.items()}


def link_names(app: Sphinx, page: nodes.document) -> None:
    """Link code such as `match` or `check()` to its docstring, so the Markdown can stay plain."""
    targets = _targets(in_docstring="/generated/" in app.env.docname)
    for code in list(page.findall(nodes.literal)):
        if code.astext() in targets and isinstance(code.parent, nodes.paragraph):
            link = addnodes.pending_xref(
                refdomain="py", reftype="obj", reftarget=targets[code.astext()]
            )
            code.parent.replace(code, link)
            link += code


class CommandHelp(SphinxDirective):
    """Show what ``perrmodels COMMAND --help`` prints."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        """Run the command, and return its text as a block."""
        text = io.StringIO()
        with (
            mock.patch.dict(os.environ, COLUMNS="88", NO_COLOR="1"),
            contextlib.redirect_stdout(text),
            contextlib.suppress(SystemExit),
        ):
            main([self.arguments[0], "--help"])
        if not text.getvalue():
            raise self.error(f"perrmodels has no command {self.arguments[0]!r}.")
        return [nodes.literal_block(text=text.getvalue(), language="text")]


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the additions."""
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.add_directive("command-help", CommandHelp)
    app.connect("doctree-read", link_names)
    return {"parallel_read_safe": True}
