"""Telling the pictures that were drawn here from a user's own."""

from pathlib import Path

MARK = "tcell-fem"  # a picture's "Software"


def is_ours(path: Path) -> bool:
    """Whether a file is one of our PNG pictures, and so may be drawn over."""
    from PIL import Image

    try:
        with Image.open(path) as image:
            return image.info.get("Software") == MARK
    except OSError:
        return False
