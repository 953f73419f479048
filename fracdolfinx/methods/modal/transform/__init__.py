"""Solutions by the Laplace transform, for systems with flow, several memories or signals."""
