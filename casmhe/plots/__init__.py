"""The figures. With a path they are saved without touching pyplot; without one they belong to pyplot, ready to show."""
