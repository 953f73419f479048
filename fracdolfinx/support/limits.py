"""Sizes past which input is refused at once, as a slip of the hand. All lie far above real use."""

MAX_CELLS_PER_RANK = 50_000_000
MAX_DEGREE = 6
MAX_FORMULA_DEPTH = 100
MAX_FORMULA_LENGTH = 10_000
MAX_MODES = 10_000
MAX_POINTS = 100_000
MAX_STEPS = 100_000_000
MAX_TIMES = 100_000
