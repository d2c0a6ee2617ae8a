"""Keeping a file's content from contradicting its name."""

from pathlib import Path

from tcell_fem.errors import InputError

_FORMATS = (
    ".csv .tsv .xlsx .xlsm .xlsb .xls .ods .numbers .parquet .feather .h5 .hdf5 .npy .npz .mat .rds .pkl .pzfx",
    ".toml .json .yaml .yml .xml .html .htm .pdf .doc .docx .ppt .pptx .ipynb .zip .gz .bz2 .xz",
    ".gif .png .apng .jpg .jpeg .tif .tiff .bmp .webp .svg .eps .mp4 .m4v .mov .avi .mkv .webm .mpg .mpeg .wmv .ogv",
    ".vtu .vtk .msh .xdmf .stl .obj .ply .glb .gltf",
)


def check_suffix(path: Path, content: str, *suffixes: str) -> None:
    """Refuse the suffix of another format. One that promises nothing, such as .txt or none, is the user's affair."""
    suffix = path.suffix.lower()
    if suffix not in suffixes and suffix in " ".join(_FORMATS).split():
        raise InputError(f"cannot write {path}: {content}, and no {suffix} file; end its name with {suffixes[0]}")
