"""Internal: a path in, a frame out."""
