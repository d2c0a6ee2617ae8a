"""The density of a table of cells."""
