"""What L1 and BDF step with: grids, the history, and the solves of one step."""
