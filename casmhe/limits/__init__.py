"""How hard a cell or a pack may be pushed, and how much energy it has left."""
