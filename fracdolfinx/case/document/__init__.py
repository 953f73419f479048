"""A case file as a TOML document, before its keys are given a meaning."""
