"""Internal: people and their records in, the models' rows out."""
