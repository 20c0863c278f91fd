"""Internal: each model chooses its data, its solver and its effect."""
