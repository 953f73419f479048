"""Case files and their formulas, and running a case into a folder."""
