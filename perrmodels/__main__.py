"""Run the command line, as ``python -m perrmodels``."""

from perrmodels.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
