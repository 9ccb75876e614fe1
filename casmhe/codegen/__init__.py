"""Compile a traced function to small C for a controller, from CasADi's graph and not from its text."""
