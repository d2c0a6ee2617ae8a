"""Formulas in x, y and z: parsing and evaluating them, their bounds over simplices, and where they jump."""
