"""Users' own weak forms with Caputo derivatives, as a second maker of a `System`."""
