"""The first mesh, the error estimates, and refinement until each goal is met."""
