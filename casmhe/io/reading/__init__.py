"""From any cycler's file to columns in our units."""
