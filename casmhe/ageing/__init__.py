"""A battery's health over its life: its history, a forecast, and a report."""
