"""The files that a run, a fit or a study writes, and the way back from them."""
