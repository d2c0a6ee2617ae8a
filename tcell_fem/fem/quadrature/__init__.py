"""Quadrature: ordinary rules, and moment-fitted ones for coefficients that are too sharp for those."""
