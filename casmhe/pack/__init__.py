"""Packs: their layout, each cell's difference from the mean cell, alarms for weak cells, and the usable charge."""
