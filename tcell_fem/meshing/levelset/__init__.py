"""The one mesher for images and surfaces, which cuts a background mesh along level sets."""
