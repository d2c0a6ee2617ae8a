"""An image as a field."""
