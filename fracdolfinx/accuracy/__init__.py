"""The error in space: its estimate, and meshes that are refined until it meets a tolerance."""
