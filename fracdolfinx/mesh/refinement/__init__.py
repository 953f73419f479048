"""Meshes that are refined in places, with their regions and boundaries."""
