"""Methods that step through time."""
