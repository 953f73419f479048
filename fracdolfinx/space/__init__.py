"""Space: from a problem to the matrices and vectors of M ∂ₜᵅU + K U = F."""
