"""Read the index of a folder of results that a protocol wrote."""

import os
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from perrmodels._errors import DataError
from perrmodels.render._write_whole import PathLike

# The protocol as it was run, and its section on the run itself.
PROTOCOL_FILE, RUN = "protocol.toml", "run"


@dataclass(frozen=True)
class SiteFolder:
    """One run's folder.

    Attributes
    ----------
    protocol
        The protocol as it was run, without its section on the run.
    analyses
        The stored results, by the analysis's name. One that was not estimated has none.
    files
        The names of all the files that the run wrote.
    """

    path: Path
    protocol: dict[str, Any]
    analyses: dict[str, Path]
    files: frozenset[str]

    @property
    def planned(self) -> dict[str, str]:
        """The section that names each analysis. The main outcome comes first."""
        titles = ("outcomes", "negative_controls", "variations")
        return {name: title for title in titles for name in self.protocol.get(title, {})}

    def main_file(self) -> Path:
        """Return the stored results of the main outcome."""
        if (name := next(iter(self.planned))) not in self.analyses:
            raise DataError(f"In {self.path}, the main outcome {name!r} was not estimated.")
        return self.analyses[name]


def read_site(folder: PathLike) -> SiteFolder:
    """Read a folder's index, which may come from another site."""
    path = Path(os.path.expanduser(folder))
    fault = f"{os.fspath(folder)} is not a folder of results from 'perrmodels run'"
    if not (path / PROTOCOL_FILE).is_file():
        raise DataError(f"{fault}: it has no {PROTOCOL_FILE}.")
    try:
        protocol = tomllib.loads((path / PROTOCOL_FILE).read_text(encoding="utf-8-sig"))
        run = protocol.pop(RUN)
        # Only the names of files are taken, so that nothing outside the folder is read.
        analyses = {name: path / Path(file).name for name, file in run["analyses"].items()}
        site = SiteFolder(path, protocol, analyses, frozenset(run["files"]))
        next(iter(site.planned))
    except (ValueError, KeyError, TypeError, AttributeError, StopIteration):
        raise DataError(f"{fault}: its {PROTOCOL_FILE} does not list the files of a run.") from None
    return site
