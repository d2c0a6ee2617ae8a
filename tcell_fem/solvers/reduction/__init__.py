"""Reduced-order models: Galerkin projections on small bases."""
