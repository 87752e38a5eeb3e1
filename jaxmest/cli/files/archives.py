"""Take a data file out of its gzip, bzip2, xz, zip or tar wrapping."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from pathlib import PurePosixPath

from jaxmest.data.frames.limits import MAX_UNPACKED_BYTES
from jaxmest.errors import DataError, listed

_STREAMS = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_SIGNATURES = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bzip2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P)"),
    "xz": re.compile(rb"\xfd7zXZ\0"),
    "zip": re.compile(rb"PK(\x03\x04|\x05\x06)"),
    "tar": re.compile(rb".{257}ustar(\0|  \0)", re.DOTALL),
}
_OTHER_DOCUMENTS = {
    "xl/workbook.bin": "a binary Excel workbook",
    "content.xml": "an OpenDocument file",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "Index/Document.iwa": "an Apple Numbers or Pages file",
}
_MOST_LAYERS = 4


def unpack(name: str, content: bytes) -> tuple[str, bytes]:
    """The name and bytes of the file inside any wrapping. A workbook stays the zip that it is."""
    outer = name
    for _ in range(_MOST_LAYERS):
        kind = next((kind for kind, start in _SIGNATURES.items() if start.match(content)), None)
        if kind is None:
            return name, content
        try:
            inner = _unwrap(kind, name, content)
        except DataError:
            raise
        except Exception as error:  # Each decompressor has errors of its own.
            is_workbook = kind == "zip" and name.lower().endswith((".xlsx", ".xlsm"))
            raise DataError(
                f"{name} is a damaged or incomplete {'workbook' if is_workbook else f'{kind} file'}"
                f" ({str(error)[:200]}). Copy or save it again."
            ) from error
        if inner is None:
            return name, content
        name, content = inner
    raise DataError(f"{outer} is packed {_MOST_LAYERS} or more times over. Unpack it first.")


def _unwrap(kind: str, name: str, content: bytes) -> tuple[str, bytes] | None:
    source = io.BytesIO(content)
    if kind == "zip":
        return _from_zip(name, zipfile.ZipFile(source))
    if kind == "tar":
        with tarfile.open(fileobj=source, mode="r:") as archive:
            member = archive.getmember(_data_member(name, [x.name for x in archive if x.isfile()]))
            _check_size(name, member.size)
            stream = archive.extractfile(member)
            return PurePosixPath(member.name).name, stream.read() if stream else b""
    parts, size = [], 0
    with _STREAMS[kind](source) as unpacked:  # type: ignore[operator]
        while part := unpacked.read(1 << 24):
            _check_size(name, size := size + len(part))
            parts.append(part)
    return re.sub(r"\.(gz|gzip|bz2|xz)$", "", name, flags=re.IGNORECASE), b"".join(parts)


def _from_zip(name: str, archive: zipfile.ZipFile) -> tuple[str, bytes] | None:
    members = [member.filename for member in archive.infolist() if not member.is_dir()]
    for marker, document in _OTHER_DOCUMENTS.items():
        if marker in members:
            raise DataError(f"{name} is {document}. Save its table as CSV or .xlsx.")
    if "[Content_Types].xml" in members or "xl/workbook.xml" in members:
        _check_size(name, sum(member.file_size for member in archive.infolist()))
        return None
    member = archive.getinfo(_data_member(name, members))
    if member.flag_bits & 1:
        raise DataError(f"{name} is a zip file with a password. Unpack it first.")
    _check_size(name, member.file_size)
    return PurePosixPath(member.filename).name, archive.read(member)


def _data_member(name: str, members: list[str]) -> str:
    """The one member that can be the data, beside any read-me or system files."""
    visible = [x for x in members if not re.search(r"(^|/)(\.[^./]|__MACOSX/)", x)]
    likely = [x for x in visible if not re.match("(?i)read_?me|licen[cs]e", PurePosixPath(x).name)]
    documents = (".pdf", ".doc", ".docx", ".md", ".html", ".r", ".do", ".sas", ".py")
    likely = [x for x in likely if not x.lower().endswith(documents)] or visible
    if not likely:
        raise DataError(f"{name} is an archive with no file in it.")
    if len(likely) > 1:
        raise DataError(
            f"{name} is an archive of several files: {listed(likely)}. Unpack it, and name the "
            "one with the data."
        )
    return likely[0]


def _check_size(name: str, size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise DataError(
            f"{name} unpacks to over {MAX_UNPACKED_BYTES:,} bytes. Unpack it first, or save it "
            "as CSV or Parquet."
        )
