"""Study files, result folders and sweep tables. Nothing here knows of numerics."""
