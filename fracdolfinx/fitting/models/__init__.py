"""From the parameters to what the instruments would read."""
