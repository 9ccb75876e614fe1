"""State of power and of energy: how hard a cell or a pack may be pushed, and how much it has left."""
