"""Closed surfaces as level sets, with the measures and the pieces that their mesh must have."""
