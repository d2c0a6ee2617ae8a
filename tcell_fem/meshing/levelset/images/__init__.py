"""A label image as level sets, with the measures and the pieces that its mesh must have."""
