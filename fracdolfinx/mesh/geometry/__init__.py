"""Points, cells and measures in a mesh."""
