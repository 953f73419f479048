"""Methods that are exact in time, by projection on a small basis."""
