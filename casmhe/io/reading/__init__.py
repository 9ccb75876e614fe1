"""Read any cycler's file as columns in our units. Start reading at `io/logs.py`, which calls each step."""
