"""The meaning of each key and table of a case."""
