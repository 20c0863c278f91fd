"""Internal: one column at a time: numbers, labels, dates and ids."""
