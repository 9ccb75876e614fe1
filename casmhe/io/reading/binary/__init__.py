"""The makers' binary logs, each read by its established library."""
