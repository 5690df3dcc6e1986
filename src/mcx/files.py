"""Finds the data that ships with the package, and reads text as people save it."""

import codecs
import os
import re
import stat
import tomllib
from bisect import bisect_left
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, BinaryIO, Literal, TypeVar, Union, get_args, get_origin

import msgspec

from mcx.errors import InputError
from mcx.text import printable, suggestion

T = TypeVar("T")
#: The way to a value in a document: the name in each table, and the index in each array.
KeyPath = tuple[str | int, ...]

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
#: What comes along when text is copied from a page or a chat, and how to be rid of it.
_PASTED = {
    r"^\s*(```|~~~)": "a code fence, which is no part of the file; delete it",
    "[\u00a0\u2007\u202f]": "a no-break space; replace it with a plain space",
    "[\u200b-\u200d\u2060\ufeff]": "an invisible character of zero width; type the line again",
    "[\u2018\u2019\u201c\u201d]": 'a curly quotation mark; TOML quotes with a straight "',
}
#: msgspec's names for types, in the words of someone who writes TOML.
_TYPE_WORDS = {
    "bool": "true or false",
    "str": "text in quotes",
    "int": "a whole number",
    "float": "a number",
    "array": "a list",
    "object": "a table",
}
#: A value that spans more lines than this is not searched for its start.
_LONGEST_VALUE = 200


def data_path(*parts: str) -> Path:
    """A path under `spec/` or `machines/`, in a wheel or in a checkout."""
    package = Path(__file__).parent
    bundled = package / "_data"
    return (bundled if bundled.is_dir() else package.parents[1]).joinpath(*parts)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def create_private(path: Path, buffering: int = -1) -> BinaryIO:
    """An empty file that only its owner can read, even if it was there before. It is for tokens and keys."""
    stream = open(path, "wb", buffering, opener=partial(os.open, mode=0o600))  # noqa: SIM115
    # A pipe or a device, such as /dev/stdout, is not ours to change.
    if stat.S_ISREG(os.fstat(stream.fileno()).st_mode):
        path.chmod(0o600)
    return stream


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    match [byte == 0 for byte in data[:4]]:
        case [False, True, False, True]:
            return "utf-16-le"
        case [True, False, True, False]:
            return "utf-16-be"
    return None


def decode_text(data: bytes, name: Path | str) -> str:
    """Text with LF line ends. A legacy code page is refused, since it cannot be told from another."""
    encoding = marked_encoding(data) or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{name}:{line}: this is not {encoding} text; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    return decode_text(read_bytes(path), path)


class Document:
    """TOML text, which can say on which line a value stands."""

    def __init__(self, text: str, name: Path | str) -> None:
        self.name = name
        self._lines = text.split("\n")
        try:
            self._content = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            found = re.search(r"at line (\d+)", str(error))
            line = int(found[1]) if found else len(text.rstrip().split("\n"))
            raise InputError(f"{name}:{line}: {error}{self.pasting_hint(line)}") from None
        except (RecursionError, ValueError):
            raise InputError(f"{name}: a value is too long, or nested too deeply") from None

    def shaped(self, shape: type[T]) -> T:
        try:
            return msgspec.convert(self._content, shape)
        except msgspec.ValidationError:
            raise self.fault(*_mismatch(self._content, shape, ())) from None

    def fault(self, path: KeyPath, problem: object) -> InputError:
        """An error that names the value's file, line and key."""
        return self.error(path, f"{_dotted(path)}{problem}")

    def error(self, path: KeyPath, message: str) -> InputError:
        line = self.line_of(path)
        place = f"{self.name}:{line}" if line else self.name
        return InputError(f"{place}: {message}{self.pasting_hint(line)}")

    def pasting_hint(self, line: int | None) -> str:
        text = self._lines[line - 1] if line else ""
        return next(
            (f". This line has {what}" for sign, what in _PASTED.items() if re.search(sign, text)), ""
        )

    def line_of(self, path: KeyPath) -> int | None:
        """Where the value starts, or else its nearest parent. It is the first line that the value depends on."""
        depth = _depth(self._content, path)
        end = bisect_left(
            range(len(self._lines)), depth, key=lambda count: _depth(self._head(count)[1], path)
        )
        if not depth:
            return None
        start = self._head(end - 1)[0] + 1
        # An array may span lines, and then the item's own line is the better place.
        item = _at(self._content, path[:depth]) if isinstance(path[depth - 1], int) else None
        holding = (n for n in range(start, end + 1) if isinstance(item, str) and item in self._lines[n - 1])
        return next(holding, start)

    def _head(self, count: int) -> tuple[int, object]:
        """The most whole statements in the first lines: how many lines they take, and what they hold."""
        for taken in range(count, max(count - _LONGEST_VALUE, 0), -1):
            try:
                return taken, tomllib.loads("\n".join(self._lines[:taken]))
            except tomllib.TOMLDecodeError:
                continue
        return max(count - _LONGEST_VALUE, 0), {}


def _at(content: Any, path: KeyPath) -> Any:
    for key in path:
        content = content[key]
    return content


def _depth(content: object, path: KeyPath) -> int:
    """How much of the path the content has."""
    for depth in range(len(path), 0, -1):
        try:
            _at(content, path[:depth])
        except (KeyError, IndexError, TypeError):
            continue
        return depth
    return 0


def _dotted(path: KeyPath) -> str:
    """As TOML names it, with items counted from 1."""
    names = (
        f"[{key + 1}]" if isinstance(key, int) else f".{key}" if re.fullmatch(r"[\w-]+", key) else f'."{key}"'
        for key in path
    )
    return f"{printable(''.join(names)).removeprefix('.')}: " if path else ""


def choices(name: object, known: Collection[str]) -> str:
    """The end of a message about a name that is not known: what may be meant, and all that is allowed."""
    near = suggestion(str(name), known)
    if not known or len(known) > 24:
        return near
    listed = ", ".join(sorted(known))
    has_one_match = near.endswith("?") and " or " not in near
    return f"{near} The choices are {listed}" if has_one_match else f"; the choices are {listed}"


def _mismatch(value: Any, shape: Any, path: KeyPath) -> tuple[KeyPath, str]:
    """The innermost part of a value that does not fit its shape, and why. msgspec names no key of a table."""
    members = _members(shape)
    structs = [member for member in members if isinstance(member, msgspec.StructMeta)]
    allowed = [str(word) for member in members if get_origin(member) is Literal for word in get_args(member)]
    if structs and isinstance(value, dict):
        return _struct_mismatch(value, structs, path)
    if allowed and not isinstance(value, list | dict):
        return path, f"{printable(repr(value))} is not allowed{choices(value, allowed)}"
    for key, part, part_shape in _parts(value, members):
        if _problem(part, part_shape):
            return _mismatch(part, part_shape, (*path, key))
    notes = get_args(shape)[1:] if get_origin(shape) is Annotated else ()
    if wanted := next((note.description for note in notes if note.description), None):
        return path, f"expected {wanted}"
    is_single = len(path) == 1 and isinstance(value, dict) and get_origin(members[0]) in (list, tuple)
    return path, _problem(value, shape) + (f"; write [[{path[0]}]] above each item" if is_single else "")


def _struct_mismatch(value: dict[str, Any], structs: list[Any], path: KeyPath) -> tuple[KeyPath, str]:
    shape, tag_field = structs[0], structs[0].__struct_config__.tag_field
    if tag_field and (len(structs) > 1 or tag_field in value):
        tagged, tag = {str(one.__struct_config__.tag): one for one in structs}, value.get(tag_field, "")
        if (shape := tagged.get(str(tag))) is None:
            problem = f"{printable(repr(tag))} is not allowed" if tag else "this key is missing"
            return (*path, tag_field), f"{problem}{choices(tag, tagged)}"
    fields = {field.encode_name: field.type for field in msgspec.structs.fields(shape)}
    for key, part in value.items():
        if key in fields and _problem(part, fields[key]):
            return _mismatch(part, fields[key], (*path, key))
        if key not in (*fields, tag_field) and shape.__struct_config__.forbid_unknown_fields:
            if isinstance(part, dict) and len(path) > 1 and part.keys() & fields.keys():
                whole = printable(f'"{path[-1]}.{key}"')
                return (*path, key), f"a name that holds a dot needs quotes; write {whole}"
            return (*path, key), f"unknown field `{printable(key)}`{choices(key, fields)}"
    return path, _problem(value, shape)


def _members(shape: Any) -> list[Any]:
    if get_origin(shape) is Annotated:
        return _members(get_args(shape)[0])
    if get_origin(shape) in (Union, UnionType):
        return [member for arm in get_args(shape) for member in _members(arm)]
    return [shape]


def _parts(value: Any, members: list[Any]) -> Iterator[tuple[str | int, Any, Any]]:
    """Each key and item of a table or an array, with the shape that it must have."""
    for member in members:
        origin, shapes = get_origin(member), get_args(member)
        if origin is dict and isinstance(value, dict):
            for key, item in value.items():
                yield from ((key, key, shapes[0]), (key, item, shapes[1]))
        elif isinstance(value, list) and (origin is list or (origin is tuple and shapes[-1] is ...)):
            yield from ((index, item, shapes[0]) for index, item in enumerate(value))


def _problem(value: object, shape: Any) -> str:
    try:
        msgspec.convert(value, shape)
    except msgspec.ValidationError as error:
        text = printable(str(error)).replace("`$.", "`").replace(" | null", "")
        if text.startswith("Expected"):
            text = re.sub(r"`([\w |]+)`", _in_words, text).replace("Expected", "expected")
        return text.replace(", got ", ", not ").replace("Object missing", "missing")
    return ""


def _in_words(types: re.Match[str]) -> str:
    return ", or ".join(_TYPE_WORDS.get(name, name) for name in types[1].split(" | "))


def shaped(value: object, name: Path | str, shape: type[T]) -> T:
    try:
        return msgspec.convert(value, shape)
    except msgspec.ValidationError:
        path, problem = _mismatch(value, shape, ())
        raise InputError(f"{name}: {_dotted(path)}{problem}") from None


def load_toml(path: Path, shape: type[T]) -> T:
    return Document(read_text(path), path).shaped(shape)


def check_format(name: Path | str, found: int, known: int) -> None:
    if not 1 <= found <= known:
        raise InputError(f"{name}: format = {found}, but this release of mcx reads formats up to {known}")
