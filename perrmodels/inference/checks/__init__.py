"""Internal: the checks of the assumptions."""
