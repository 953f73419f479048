"""Fits of α and the diffusivity to measurements."""
