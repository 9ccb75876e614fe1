"""An ODE from one row to the next: its states, its algebraic states and its process noise."""
