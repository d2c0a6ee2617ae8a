"""The mesh as a value: its tags, measures, points and refinement. Nothing here knows of files."""
