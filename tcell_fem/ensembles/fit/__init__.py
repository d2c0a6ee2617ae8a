"""Fitting keys of a study to observations, by maximum likelihood."""
