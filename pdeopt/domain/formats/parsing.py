"""Text, numbers and XML, read strictly: what is too short or no number is an error."""

import codecs
import re
import unicodedata
import warnings
from typing import Any
from xml.etree import ElementTree

import numpy as np
import numpy.typing as npt

from pdeopt.errors import MeshError
from pdeopt.parallel import Array, Indices

_RUN_LENGTH = 4096
_WESTERN = {0xDC00 + k: bytes([k]).decode("cp1252", errors="replace") for k in range(128, 256)}


def without_mark(content: bytes) -> bytes:
    """The bytes after a byte-order mark, with UTF-16 turned into UTF-8."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def decoded(content: bytes) -> str:
    """UTF-8 text, in which any other byte is Western European, with accents composed as typed."""
    try:
        text = content.decode()
    except UnicodeDecodeError:
        text = content.decode(errors="surrogateescape").translate(_WESTERN)
    return unicodedata.normalize("NFC", text)


def padded_name(characters: Any) -> str:
    """A name that is stored in a field of fixed length."""
    raw = characters.encode() if isinstance(characters, str) else np.asarray(characters).tobytes()
    return decoded(raw.partition(b"\0")[0]).strip()


def numbers(text: str | bytes) -> Array:
    """The numbers in a text that holds nothing else but white space."""
    text = text if isinstance(text, str) else text.decode("latin-1")
    if not text.strip():
        return np.empty(0)
    # Fortran writes exponents with a D.
    plain = text.replace("D", "e").replace("d", "e")
    with warnings.catch_warnings():
        # Older versions of NumPy only warn, and return what they have read so far.
        warnings.simplefilter("error")
        try:
            return np.fromstring(plain, sep=" ")
        except (ValueError, DeprecationWarning):
            pattern = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?", re.I | re.A)
            word = next((w for w in text.split() if not pattern.fullmatch(w)), text)
            raise MeshError(f"it is damaged: {word[:30]!r} is not a number") from None


def whole(values: npt.NDArray[Any]) -> Indices:
    """The values as integers, which they must be."""
    if values.dtype.kind == "f":
        wrong = ~(np.abs(values) < 2**63) | (values != np.rint(values))
        if wrong.any():
            raise MeshError(f"it is damaged: {values[wrong][0]} stands where an integer should")
    return values.astype(np.int64)


def integers(values: Array) -> Indices:
    """Like `whole`, for data in which the largest unsigned number means "none". It stays huge."""
    return whole(np.minimum(values, 2.0**62))


def xml_tree(content: bytes, root: str, format_name: str) -> ElementTree.Element:
    """The root element, which must have this tag."""
    text = re.sub(r"^\s*<\?xml.*?\?>", "", decoded(content), count=1, flags=re.S)
    if f"<{root}" not in text:
        raise MeshError(f"it is not {format_name} file, which is XML with a <{root}> element")
    if f"</{root}" not in text:
        raise MeshError(f"it is cut off before </{root}>")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise MeshError(f"its XML is damaged ({error})") from error


def leading_run(values: npt.NDArray[Any], width: int, key: slice) -> npt.NDArray[Any]:
    """The first records of this width, for as long as their `key` columns stay the same."""
    count = min(len(values) // width, _RUN_LENGTH)
    if count < 1:
        raise MeshError("it is cut off or damaged: an element is incomplete")
    rows = values[: count * width].reshape(count, width)
    differs = (rows[:, key] != rows[0, key]).any(axis=1)
    return rows[: differs.argmax()] if differs.any() else rows


class Stream:
    """Numbers that are read one after the other, from text or from binary data.

    Types are NumPy's codes without a byte order, such as "i4". Text ignores their sizes.
    """

    def __init__(self, content: bytes, section: str, byte_order: str | None, start: int = 0):
        self.section = section
        self.byte_order = byte_order
        self.position = start
        self._content = content
        self._values = np.empty(0) if byte_order else numbers(content)

    def table(self, count: int, *columns: tuple[str, int]) -> list[npt.NDArray[Any]]:
        """`count` records, as an array for each (type, width) in them."""
        widths = [width for _, width in columns]
        if self.byte_order:
            record = np.dtype([("", self.byte_order + code, (n,)) for code, n in columns])
            start = self._advance(count * record.itemsize, len(self._content))
            records = np.frombuffer(self._content, record, count, start)
            parts = [records[name] for name in record.names or ()]
        else:
            start = self._advance(count * sum(widths), len(self._values))
            rows = self._values[start : self.position].reshape(count, sum(widths))
            parts = np.split(rows, np.cumsum(widths)[:-1], axis=1)
        return [
            part.astype(float) if code[0] == "f" else whole(part)
            for part, (code, _) in zip(parts, columns, strict=True)
        ]

    def array(self, code: str, count: int) -> npt.NDArray[Any]:
        """The next values."""
        return self.table(count, (code, 1))[0].ravel()

    def integer(self, code: str) -> int:
        """The next value."""
        return int(self.array(code, 1)[0])

    def ahead(self) -> npt.NDArray[Any]:
        """The remaining values, which are not consumed. Binary data comes as 32-bit integers."""
        if not self.byte_order:
            return self._values[self.position :]
        count = (len(self._content) - self.position) // 4
        return np.frombuffer(self._content, self.byte_order + "i4", count, self.position)

    def finish(self) -> None:
        """Check that no text is left over."""
        if not self.byte_order and self.position != len(self._values):
            raise MeshError(f"it is damaged: {self.section} holds more than it announces")

    def _advance(self, size: int, limit: int) -> int:
        if not 0 <= size <= limit - self.position:
            raise MeshError(
                f"it is cut off or damaged: {self.section} holds less than it announces"
            )
        self.position += size
        return self.position - size
