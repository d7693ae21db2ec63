"""From a name to files, and from a file to its text."""

import codecs
import glob
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from flexmarket.errors import InputError
from flexmarket.readers.frames import frame_named
from flexmarket.readers.limits import FILE_BYTES

_MARKS = {  # UTF-32's begins like UTF-16's
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8",
}
_OTHER_FILES = {
    b"\xd0\xcf\x11\xe0": "an old or a locked workbook; save it as xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it",
    b"%PDF": "a PDF, not a table",
}
_TABLES = r"\.(csv|tsv|txt|xlsx|\d)"
_BLOCK = 2**20
ASSUMED = "Windows-1252"


def files_named(names: Sequence[str], folder: Path) -> list[Path]:
    """Expand names to files: a folder to the tables in it, and a pattern to its matches."""
    paths = []
    for name in names:
        path = folder / Path(name).expanduser()
        found = [path]
        if frame_named(name) is not None:
            found = [Path(name)]
        elif path.is_dir():  # JSON beside other tables only describes them
            found = _files_in(path, _TABLES) or _files_in(path, r"\.json")
        elif not path.exists() and re.search(r"[*?\[]", name):
            found = [folder / each for each in glob.glob(name, root_dir=folder)]  # noqa: PTH207
        if not found:
            raise InputError(f"{path}: there is no table here")
        paths += sorted(found)
    return list(dict.fromkeys(paths))


def _files_in(folder: Path, suffixes: str) -> list[Path]:
    return [
        path
        for path in folder.iterdir()
        if re.fullmatch(suffixes, path.suffix.lower())
        and not path.name.lower().startswith((".", "~$", "license", "readme"))
    ]


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """Open a file within the size limit, so that it can be read more than once."""
    try:
        if "\0" in str(path):
            raise OSError(0, "embedded null byte")
        with path.open("rb") as file:
            size = path.stat().st_size  # zero for a pipe or a device
            data = b"" if size else file.read(FILE_BYTES + 1)
            if max(size, len(data)) > FILE_BYTES:
                limit = f"{FILE_BYTES // 2**20} MiB"
                raise InputError(f"{path}: is larger than the limit of {limit}; split it")
            yield file if size else io.BytesIO(data)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def read_text(path: Path) -> tuple[str, str]:
    """Read a text file, and return its content and the name of its encoding."""
    with opened(path) as file:
        encoding = encoding_of(path, file)
        return "".join(text_blocks(path, file, encoding)), encoding


def doubts(path: Path, encoding: str, texts: Iterable[str], advice: str) -> list[str]:
    """A warning if the file's code page was assumed, and one of `texts` depends on that."""
    odd = next((text for text in texts if not text.isascii()), "") if encoding == ASSUMED else ""
    return [f"{path.name} was taken for {ASSUMED}. If {odd!r} is wrong, {advice}."] if odd else []


def encoding_of(path: Path, file: BinaryIO, stated: str | None = None) -> str:
    """The stated or detected encoding, checked against the whole file."""
    file.seek(0)
    head = file.read(200)
    for start, kind in _OTHER_FILES.items():
        if head.startswith(start):
            raise InputError(f"{path}: is {kind}")
    stated = stated or _marked(head)
    for name in [stated] if stated else ["UTF-8", ASSUMED]:
        line = 1
        try:
            for text in _decoded(file, name):
                line += text.count("\n")
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                line += error.object.count(b"\n", 0, error.start)
            if not all(map(str.isascii, _decoded(file, "UTF-8", "ignore"))):
                break  # UTF-8, but for a stray byte
        else:
            return name
    raise InputError(f"{path}, line {line}: is not {stated or 'UTF-8'} text; save it as UTF-8")


def _decoded(file: BinaryIO, encoding: str, errors: str = "strict") -> Iterator[str]:
    file.seek(0)
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    while data := file.read(_BLOCK):
        yield decoder.decode(data)
    yield decoder.decode(b"", final=True)


def text_blocks(path: Path, file: BinaryIO, encoding: str) -> Iterator[str]:
    """Yield the text in blocks of whole lines, with plain line ends and no byte order mark."""

    def plain(text: str) -> str:
        if "\0" in text:
            raise InputError(f"{path}: is not text")
        return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")

    rest = ""
    for block in _decoded(file, encoding):
        text = rest + block
        end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1  # a last CR may be half of CRLF
        if end:
            yield plain(text[:end])
        rest = text[end:]
    yield plain(rest.rstrip("\0\x1a"))


def _marked(data: bytes) -> str | None:
    """Detect an encoding from its byte order mark or, for UTF-16, from its zero bytes."""
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    for start, name in ((1, "UTF-16-LE"), (0, "UTF-16-BE")):
        if 0 < len(sample := data[start:200:2]) < 2 * sample.count(0):
            return name
    return None
