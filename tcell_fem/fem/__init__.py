"""Finite elements: from a study and a mesh to one `System` of matrices and vectors. Nothing here knows of time."""
