"""The values of a problem's data at points in cells."""
