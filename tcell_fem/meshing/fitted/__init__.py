"""Cutting a mesh along the level sets on which formulas jump."""
