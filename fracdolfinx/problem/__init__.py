"""What is solved: data, signals, boundary conditions and observations."""
