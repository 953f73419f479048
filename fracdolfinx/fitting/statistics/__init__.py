"""What the residuals say of the noise, of the parameters, and of rival models."""
