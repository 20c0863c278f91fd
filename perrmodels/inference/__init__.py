"""Internal: a fit in, numbers out."""
