"""From the elements that a file lists to a checked, distributed mesh."""
