"""Tell a file's format from its content. Extensions collide between codes, and are not used."""

import re

from chess_cli.formats import encoding
from chess_cli.formats.source import HEAD_BYTES, Source

ELSI_MAGIC = 170915

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_BANNERS = {
    "matrix_market": r"^\W*%[ \t]*matrixmarket\b",
    "dftbplus": r"^\W*#[ \t,;]*(real[ \t,;]+nallorb|natom[ \t,;]*$)",
    "abacus_csr": r"^\W*(matrix\W+dimension\W+of|ionic\W+step\W+\d+\W+---)",
    "abacus_hk": r"^\W*#[ \t,;]*rows[ \t,;]+\d+(.*\n)+?\W*row[ \t,;]+1\b",
    "harwell_boeing": r"^[ \t]*[rcpi][suhzr][ae]([ \t]+\d+){3,4}\s*\n[ \t]*\(",
}
_KNOWN = (
    "SSF (HDF5, text, binary), CCS, BigDFT dense text, Matrix Market, ELSI, PEXSI, CP2K, DFTB+, "
    "ABACUS, SIESTA, Harwell-Boeing, .npz, .npy, or a matrix in HDF5"
)


def reader_for(source: Source) -> str:
    """The name of the module that reads this file."""
    module = "hdf5" if is_hdf5(source) else _marked_binary(source)
    if module is None:
        module = _text(source) if encoding.is_text(source) else _unmarked_binary(source)
    if module is None:
        raise source.error(f"the format is not recognised. Use one of {_KNOWN}.")
    if source.group and module not in ("hdf5", "siesta"):
        raise source.error(
            f"this is not an HDF5 file, so it has no groups. Drop ':{source.group}'."
        )
    return module


def is_hdf5(source: Source) -> bool:
    """The signature is at byte 0 or, behind a user block, at 512 times a power of two."""
    offsets = [0, *(1 << k for k in range(9, HEAD_BYTES.bit_length()))]
    return any(source.head.startswith(_HDF5_SIGNATURE, offset) for offset in offsets)


def _marked_binary(source: Source) -> str | None:
    head = source.head
    if head.startswith(b"\x93NUMPY"):
        return "numpy_npy"
    if head.startswith(b"PK\x03\x04"):
        return "scipy_npz"
    if any(source.leading(dtype, 1) == [ELSI_MAGIC] for dtype in ("<i4", ">i4", ">i8")):
        return "elsi"
    if head.startswith(b"MATLAB 5.0 MAT-file"):
        raise source.error(
            "MATLAB files older than v7.3 are not read. Save with save(..., '-v7.3')."
        )
    if head.startswith(b"version https://git-lfs"):
        raise source.error("this is a Git LFS pointer, not the data. Fetch it with 'git lfs pull'.")
    return None


def _unmarked_binary(source: Source) -> str | None:
    from chess_cli.formats import abacus_csr, abacus_hk, cp2k, pexsi_binary, siesta, ssf_binary

    # Those that can check more of the file come first.
    for module in (cp2k, pexsi_binary, siesta):
        if module.recognise(source):
            return module.__name__.rpartition(".")[2]
    if ssf_binary.recognise(source):
        return "ssf_binary"
    abacus_hk.refuse_binary(source)
    abacus_csr.refuse_binary(source)
    return "ssf_binary" if ssf_binary.recognise(source, damaged=True) else None


def _text(source: Source) -> str | None:
    head = encoding.head_text(source)[: HEAD_BYTES // 8].lower()
    for module, banner in _BANNERS.items():
        if re.search(banner.replace(r"^\W*", r"^[^\w\n]{0,80}"), head, re.MULTILINE):
            return module
    return _bare_numbers(source)


def _bare_numbers(source: Source) -> str | None:
    """Formats with no banner, by the shape of their first lines."""
    from chess_cli.formats.text import Text

    text = Text(source)
    text.skip_title()
    lines = [text.line("") for _ in range(3) if not text.at_end()]
    header = lines[0].leading_integers(5) if lines else []
    if not header:
        return None
    first, widths = lines[0], [line.width for line in lines]
    n = header[0]
    for parts in (1, 2):  # ABACUS: n, then a triangle with a line for each row.
        triangle = [parts * (n - k) + (k == 0) for k in range(min(n, 3))]
        if n > 0 and widths[:n] == triangle and (n > 1 or len(lines) == 1 or header != [1, 1]):
            if n > 1 or len(lines) == 1 or widths[1] == widths[0] and len(header) == 1:
                return "abacus_hk"
    if len(lines) == 3 and len(header) == 3 and not lines[1].is_number(0):
        raise source.error("this is BigDFT metadata, not a matrix. Pass it as --metadata.")
    if len(header) >= 4:
        return "ccs_text" if header[0] == header[1] and header[3] == 0 and lines[1:] else "ssf_text"
    if len(header) == 2 and first.is_number(2):
        return "cp2k"
    if (
        len(header) == 2
        and n <= 2
        and widths[1:2] >= [3]
        and lines[1].leading_integers(2) == [1, 1]
    ):
        return "dense_text"
    if len(header) == 2 or header[1:2] == [n] or first.width == 1:
        following = lines[1].leading_integers(3) if lines[1:] else []
        if len(header) == 3 and len(following) == 2 and lines[1].is_number(2):
            raise source.error(
                "this looks like Matrix Market without its first line. Add one, such as "
                "'%%MatrixMarket matrix coordinate real general'."
            )
        if following[:1] in ([0], [1], [n]):
            return "ccs_text"
    return None
