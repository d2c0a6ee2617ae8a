"""What a computation gives back: statistics, columns and fields. Nothing here knows of files or plots."""
