"""Internal: the result classes and all that is computed from a fit."""
