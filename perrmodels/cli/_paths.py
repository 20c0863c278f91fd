"""Check the files that a command is to write, before it does any long work."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from perrmodels._errors import DataError
from perrmodels.cli._flags import as_flag


def check_paths(
    options: dict[str, Any], read: Sequence[str], written: Mapping[str, Collection[str]]
) -> None:
    """Check the files to write, whose flags each allow some extensions, or any."""

    def paths(name: str) -> list[Path]:
        given = options.get(name, [])
        return [
            Path(os.path.expanduser(each)).resolve()
            for each in (given if isinstance(given, list) else [given])
        ]

    taken = {path for name in read for path in paths(name)}
    for name, kinds in written.items():
        for path in paths(name):
            if path in taken or not taken.isdisjoint(path.parents):
                raise DataError(
                    f"The data and each output must be different files, and {as_flag(name)} is "
                    "not. Give it another path."
                )
            if not path.parent.is_dir():
                raise DataError(f"There is no folder {path.parent}.")
            if kinds and path.suffix.lower() not in kinds:
                raise DataError(f"{as_flag(name)} must end in one of {', '.join(kinds)}.")
            taken.add(path)
