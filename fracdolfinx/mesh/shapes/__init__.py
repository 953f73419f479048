"""Meshes that the package makes itself."""
