"""Shapes, mesh import, tags, locating points and refinement. Nothing here knows of kinetics."""
