"""How a value, a name and a time become a grid point, canonical bytes and a period. Each is read alone."""
