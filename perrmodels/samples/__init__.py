"""Internal: a formula and a frame in, checked arrays out."""
