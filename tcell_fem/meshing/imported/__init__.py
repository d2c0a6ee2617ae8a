"""The elements that a file lists, made into a checked mesh or closed shells."""
