"""The commands `init` and `run`, which take a whole study from a protocol to its report."""

import os
import shlex
from typing import Any

from perrmodels.protocol._example import write_example
from perrmodels.protocol._folder import checked_target
from perrmodels.protocol._run import run_protocol


def run_init(options: dict[str, Any]) -> None:
    """Write an example protocol, with made-up files to run it on."""
    protocol = write_example(options["folder"])
    paths = [path.as_posix() for path in (protocol, protocol.with_name("results"))]
    quoted = [
        f'"{path}"' if os.name == "nt" and " " in path else shlex.quote(path) for path in paths
    ]
    print(f"Wrote {paths[0]} and its made-up files. Read it, and then run the study with:\n")
    print(f"    perrmodels run {quoted[0]} --out {quoted[1]}")


def run_study(options: dict[str, Any]) -> None:
    """Run a whole study from its protocol, and write a folder of results."""
    folder, overwrite = options["out"], "overwrite" in options
    # Before the long work, and not after it.
    checked_target(folder, overwrite)
    study = run_protocol(options["protocol"], progress="no_progress" not in options)
    study.write(folder, overwrite=overwrite)
    print(f"{study!r}\n\nThe report is {os.path.join(folder, 'report.html')}.")
