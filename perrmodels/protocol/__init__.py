"""Run a whole study from one protocol file."""
