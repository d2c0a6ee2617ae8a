"""Solving with weighted sums of a few fixed matrices. Nothing here knows of meshes or of kinetics."""
