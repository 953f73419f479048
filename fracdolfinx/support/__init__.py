"""What all layers use: collective errors, limits, progress and the form cache."""
