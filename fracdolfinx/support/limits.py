"""Sizes past which input is refused at once, as a slip of the hand; and two that bound a cost."""

MAX_ADAPTED_UNKNOWNS = {1: 100_000, 2: 200_000, 3: 80_000}  # by dimension; refinement stops there
MAX_BREAKS = 2_000_000
MAX_CELLS_PER_RANK = 50_000_000
MAX_DEGREE = 6
MAX_ESTIMATED_UNKNOWNS = 20_000  # above, a run estimates the error in space only on request
MAX_FORMULA_DEPTH = 100
MAX_FORMULA_LENGTH = 10_000
MAX_MEMORIES = 32
MAX_MODES = 10_000
MAX_PIXELS = 25_000_000
MAX_POINTS = 100_000
MAX_SAMPLES = 20_000_000
MAX_STEPS = 100_000_000
MAX_TIMES = 100_000
