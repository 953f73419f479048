"""The search for the parameters that fit best."""
