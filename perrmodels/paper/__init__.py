"""Internal: records in, what a paper prints out."""
