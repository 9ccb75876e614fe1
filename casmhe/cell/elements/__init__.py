"""The elements that a cell's model is a list of, one in each file. `base` says what an element is."""
