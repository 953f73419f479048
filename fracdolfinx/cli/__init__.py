"""The `fracdolfinx` command: arguments in, tables and progress out."""
