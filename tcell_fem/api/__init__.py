"""The calls that join a computation to its files and pictures."""
