"""Moving-horizon estimation for any CasADi model. Nothing here knows of batteries."""
