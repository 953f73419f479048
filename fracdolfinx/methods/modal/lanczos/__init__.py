"""What makes Krylov and Spectral exact in time: a small basis, and its error estimate."""
