"""Zip archives and folders of model files, unpacked in memory and within limits."""

import io
import lzma
import os
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from gridsleuth.formats.networks.detect import SNIFFED_BYTES, Format, detect
from gridsleuth.formats.text import MAX_WHOLE_BYTES, Source, check_size, read_bytes, read_start
from gridsleuth.model.errors import InputError

MAX_MEMBERS = 1000
MAX_UNPACKED_BYTES = 4 * MAX_WHOLE_BYTES
MAX_FOLDER_ENTRIES = 20_000
_MAX_DEPTH = 4  # CGMES exchanges zip each profile, each operator's set, and then all of them
_FAILURES = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, ValueError)

Files = list[tuple[str, bytes]]


def unpack(packed: Files) -> Files:
    """The files, with each zip archive replaced by its members."""
    packed_size = total = sum(len(data) for _, data in packed)
    files, waiting = [], [(name, data, 0) for name, data in reversed(packed)]
    while waiting:
        name, data, depth = waiting.pop()
        if detect(data[:SNIFFED_BYTES]) is not Format.ARCHIVE or depth == _MAX_DEPTH:
            files.append((name, data))
            continue
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                members = [member for member in archive.infolist() if _is_content(member)]
                _check_count(len(files) + len(waiting) + len(members))
                total += sum(member.file_size for member in members)
                check_size(total, MAX_UNPACKED_BYTES, "", packed_size)
                waiting += [(_name(m), _content(archive, m), depth + 1) for m in reversed(members)]
        except InputError:
            raise
        except _FAILURES as error:
            remedy = "Copy it again, or zip its files again without a password."
            raise InputError(f"the archive cannot be unpacked ({error})", remedy) from None
    return files


def holds_network(source: Source) -> bool:
    """Whether a zip archive's first members include a network. A recording may be zipped too."""
    try:
        with zipfile.ZipFile(source) as archive:
            for member in filter(_is_content, archive.infolist()[:MAX_MEMBERS]):
                if detect(_content(archive, member, SNIFFED_BYTES)):
                    return True
    except _FAILURES:
        return True  # reading it as a network tells the user what is wrong
    return False


def holds_cgmes(path: Path) -> bool:
    data = read_start(path, SNIFFED_BYTES)
    if (kind := detect(data)) is not Format.ARCHIVE:
        return kind is Format.CGMES
    try:
        with zipfile.ZipFile(path) as archive:
            members = filter(_is_content, archive.infolist()[:MAX_MEMBERS])
            kinds = (detect(_content(archive, member, SNIFFED_BYTES)) for member in members)
            return any(kind in (Format.CGMES, Format.ARCHIVE) for kind in kinds)
    except _FAILURES:
        return True  # reading it as a network tells the user what is wrong


def folder_files(folder: Path) -> list[Path]:
    """The files in a folder and below it that could be parts of a CGMES model."""
    paths, seen = [], 0
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        if (seen := seen + len(folders) + len(names)) > MAX_FOLDER_ENTRIES:
            cause = f"the folder holds more than {MAX_FOLDER_ENTRIES:,} entries, the limit"
            raise InputError(cause, "Name a file, or the folder of one model.", folder)
        paths += [Path(parent, name) for name in names if not name.startswith(".")]
    paths = [path for path in paths if path.suffix.lower() in (".xml", ".rdf", ".zip") and path.is_file()]
    _check_count(len(paths))
    return sorted(path for path in paths if path.stat().st_size)


def read_folder(folder: Path) -> Files:
    paths = folder_files(folder)
    check_size(sum(path.stat().st_size for path in paths), MAX_UNPACKED_BYTES, folder)
    files: Files = []
    for path in paths:
        files.append((path.relative_to(folder).as_posix(), read_bytes(path)))
        check_size(sum(len(data) for _, data in files), MAX_UNPACKED_BYTES, folder)
    return unpack(files)


def _check_count(count: int) -> None:
    if count > MAX_MEMBERS:
        raise InputError(
            f"there are more than {MAX_MEMBERS:,} files, the limit", "Keep only the model's files."
        )


def _name(member: zipfile.ZipInfo) -> str:
    return PurePosixPath(member.filename.replace("\\", "/")).name


def _is_content(member: zipfile.ZipInfo) -> bool:
    return member.file_size > 0 and not _name(member).startswith(".")


def _content(archive: zipfile.ZipFile, member: zipfile.ZipInfo, most: int = MAX_UNPACKED_BYTES) -> bytes:
    # Only for these does a read stop at the declared size, whatever the data would expand to.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(
            "the archive uses an unusual compression method", "Zip its files again, with Deflate."
        )
    with archive.open(member) as stream:
        return stream.read(min(member.file_size, most))
