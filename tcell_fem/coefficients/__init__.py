"""A study's fields, made ready to evaluate on a mesh. Nothing here knows of finite elements."""
