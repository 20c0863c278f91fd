"""Internal: arrays in, arrays out. Nothing here knows of pandas or of the PERR design."""
