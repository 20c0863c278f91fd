"""Generate cohorts with a known effect, and see how an analysis of them performs."""

from perrmodels.simulate._dropout import binary_dropout
from perrmodels.simulate._recurrent import Records, recurrent_events
from perrmodels.simulate._runner import Performance, run

__all__ = ["Performance", "Records", "binary_dropout", "recurrent_events", "run"]
