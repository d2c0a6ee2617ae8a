"""Statistics, simulations, sensitivities and sweeps of a study. Nothing here knows of files or plots."""
