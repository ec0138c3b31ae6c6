"""Tables and lists of facts as plain text and as HTML. Whatever a user named stays text in both."""

import html
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

_GAP = "  "
#: Not printable to Python, but part of ordinary words in some scripts.
_JOINERS = "\u200c\u200d"


def printable(text: object) -> str:
    """With an escape for each character that a terminal would act on, or that would reorder the line."""
    if (text := str(text)).isprintable():
        return text
    return "".join(
        c if c.isprintable() or c in _JOINERS or unicodedata.category(c) == "Zs" else ascii(c)[1:-1] for c in text
    )


def cells_in(text: str) -> int:
    """The columns of a terminal that it fills."""
    if text.isascii():
        return len(text)
    shown = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in shown)


def shortened(text: str, width: int) -> str:
    """Without its middle, since the names of indicators differ only at the end."""
    kept = min(len(text), width)
    short = text
    while cells_in(short) > width and kept > 1:
        kept -= 1
        short = text[: kept // 2] + "…" + text[len(text) - (kept - kept // 2) :]
    return short


def wrapped(text: str, width: int | None, first: str = "", indent: int | None = None) -> list[str]:
    if width is None:
        return [first + text]
    hanging = " " * (len(first) if indent is None else indent)
    return textwrap.wrap(
        text, max(width, len(first) + 8), initial_indent=first, subsequent_indent=hanging, break_on_hyphens=False
    )


@dataclass(frozen=True)
class Listing:
    """Columns under their headings. The first names the rows, and the first `left` are not numbers."""

    title: str
    columns: Sequence[tuple[str, Sequence[str]]]
    left: int = 1

    def _cells(self) -> list[list[str]]:
        return [[printable(cell) for cell in (heading, *cells)] for heading, cells in self.columns]

    def lines(self, width: int | None) -> list[str]:
        """Columns that do not fit go into a further table below, so that no number is ever cut."""
        columns = self._cells()
        sizes = [max(map(cells_in, column)) for column in columns]
        if width is not None:
            sizes[1:] = [min(size, max(width // 2, 26)) for size in sizes[1:]]
            if sum(sizes) + len(_GAP) * len(sizes[1:]) > width:
                sizes[0] = min(sizes[0], max(8, min(width // 2, width - len(_GAP) - max(sizes[1:], default=0))))
        groups, used = [[0]], sizes[0]
        for j, size in enumerate(sizes[1:], start=1):
            if width is not None and used + len(_GAP) + size > width and len(groups[-1]) > 1:
                groups.append([0])
                used = sizes[0]
            groups[-1].append(j)
            used += len(_GAP) + size
        padded = [[self._padded(cell, j, sizes[j]) for cell in column] for j, column in enumerate(columns)]
        lines = [*wrapped(printable(self.title), width), ""] if self.title else []
        for group in groups:
            lines += [_GAP.join(row).rstrip() for row in zip(*(padded[j] for j in group), strict=True)] + [""]
        return lines[:-1]

    def _padded(self, cell: str, column: int, size: int) -> str:
        cell = shortened(cell, size)
        space = " " * (size - cells_in(cell))
        return cell + space if column < self.left else space + cell

    def html(self) -> str:
        head, *rows = zip(*self._cells(), strict=True)
        caption = f"<p><b>{_escaped(self.title)}</b></p>" if self.title else ""
        body = "".join(_row(row, "td", self.left) for row in rows)
        table = f"<table><thead>{_row(head, 'th', self.left)}</thead><tbody>{body}</tbody></table>"
        return f'{caption}<div style="max-height:32em;overflow:auto">{table}</div>'


@dataclass(frozen=True)
class Facts:
    pairs: Sequence[tuple[str, str]]

    def lines(self, width: int | None) -> list[str]:
        size = max(len(name) for name, _ in self.pairs) + len(_GAP)
        if width is not None and width < size + 30:
            return [line for name, text in self.pairs for line in wrapped(printable(text), width, f"{name}: ", 2)]
        return [line for name, text in self.pairs for line in wrapped(printable(text), width, name.ljust(size))]

    def html(self) -> str:
        return f"<table><tbody>{''.join(_row(pair, 'td', 2) for pair in self.pairs)}</tbody></table>"


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def _row(cells: Sequence[str], tag: str, left: int) -> str:
    sides = ("left" if j < left else "right" for j in range(len(cells)))
    inner = (
        f'<{tag} style="text-align:{s}">{_escaped(cell.strip())}</{tag}>' for cell, s in zip(cells, sides, strict=True)
    )
    return f"<tr>{''.join(inner)}</tr>"


def as_text(blocks: Sequence[Listing | Facts], width: int | None) -> str:
    return "\n\n".join("\n".join(block.lines(width)) for block in blocks)


def as_html(blocks: Sequence[Listing | Facts]) -> str:
    # The classes keep a notebook from reading what lies between two dollar signs as TeX.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(block.html() for block in blocks)}</div>'
