"""Find out how a text file is encoded."""

import codecs
import re

from gpucluster.tables.messages import Mistake, quoted, say
from gpucluster.tables.source import FORMATS, Source

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
LATIN_CODE_PAGES = [f"cp{page}" for page in (1250, 1254, 1257, 1258, 850)]
OTHER_CODE_PAGES = [f"cp{page}" for page in (1251, 1253, 1255, 1256, 874, 932, 936, 949, 950)]
LATIN_WORD = rb"[a-z]{2}[\x80-\xff]{1,2}[a-z]{2}"
BLOCK_BYTES = 1 << 22


def find_encoding(source: Source) -> str:
    """Return the encoding that the file marks, or UTF-8 if it is valid, or a stated guess."""
    with source.path.open("rb") as file:
        start = file.read(4096)
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # The digits and delimiters of UTF-16 have a zero as their high byte.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start)) > len(start) / 100:
        raise Mistake(f"{source.name} is not a table. Save it as {FORMATS}.")
    block = _first_block_beyond_utf8(source)
    return "utf-8" if block is None else _guess_code_page(source.name, block)


def undecodable(name: str, encoding: str, error: UnicodeError) -> Mistake:
    return Mistake(
        f"{name} is not valid {encoding} ({getattr(error, 'reason', error)}). "
        "Name its encoding with --encoding, such as cp1252 or utf-16."
    )


def _first_block_beyond_utf8(source: Source) -> bytes | None:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with source.path.open("rb") as file:
        while block := file.read(BLOCK_BYTES):
            try:
                decoder.decode(block, final=not file.peek(1))
            except UnicodeDecodeError:
                return block
    return None


def _guess_code_page(name: str, block: bytes) -> str:
    cells = re.split(rb"[,;\t\r\n]", block)
    words = list(dict.fromkeys(cell for cell in cells if not cell.isascii()))[:500] or [b""]
    text = b" ".join(words)
    # Statistics cannot tell Latin code pages apart from a few accents, so the commonest is taken.
    # Other scripts have whole words of high bytes.
    encoding = "cp1252"
    other_script = re.search(rb"[\x80-\xff]{3}", text) and not re.search(LATIN_WORD, text)
    if other_script or re.search(rb"[\x81\x8d\x8f\x90\x9d]", text):  # not in cp1252
        from charset_normalizer import from_bytes

        pages = OTHER_CODE_PAGES + ([] if other_script else LATIN_CODE_PAGES)
        best = from_bytes(text, cp_isolation=pages).best()
        encoding = best.encoding if best else encoding
    say(
        f"{name} is not UTF-8; read it as {encoding}. If "
        f"{quoted(words[0].decode(encoding, 'replace'))} looks wrong, pass --encoding."
    )
    return encoding
