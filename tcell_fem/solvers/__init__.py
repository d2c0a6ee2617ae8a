"""Linear solves, moments, time stepping and projection, all on a `System`. Nothing here knows of meshes or files."""
