"""Time methods. They see matrices and vectors only."""
