"""Carrying the uncertainty of some keys into the answer."""
