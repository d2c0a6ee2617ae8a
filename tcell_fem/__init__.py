"""Finite elements for the first passage of a T cell to activation."""
