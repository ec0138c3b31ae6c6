"""Which columns `target`, `features`, `exclude` and `weights` mean. The same for every format."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from app.formats.frames import Frame
from app.formats.reading import counted, listed, quoted
from app.schemas.tables import TableOptions

DEFAULT_TARGET = "b"


def _loose(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@dataclass(frozen=True)
class Choice:
    """Positions of columns in a frame."""

    features: Sequence[int]
    targets: Sequence[int] = ()
    weights: Sequence[int] = ()

    @property
    def columns(self) -> Sequence[int]:
        return sorted({*self.features, *self.targets, *self.weights})


class Finder:
    """Looks columns up: by exact name, then by a name that differs in case or spaces, then by index."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        hidden = frame.index | frame.blank
        self.visible = [j for j in range(frame.width) if j not in hidden] if hidden else range(frame.width)

    def _by(self, key: Callable[[str], str]) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for j, name in enumerate(self.frame.names or ()):
            places.setdefault(key(name), []).append(j)
        return places

    @cached_property
    def _exact(self) -> dict[str, list[int]]:
        return self._by(str)

    @cached_property
    def _near(self) -> dict[str, list[int]]:
        return self._by(_loose)

    def named(self, name: str) -> list[int]:
        return self._exact.get(name) or self._near.get(_loose(name), [])

    def default_target(self, any_case: bool = False) -> list[int]:
        """A table whose columns are lettered A, B, C has not chosen its target."""
        if DEFAULT_TARGET in self._by(str.strip):
            return self.find("target", [DEFAULT_TARGET])
        if not any_case or not self.named(DEFAULT_TARGET) or self.named("c"):
            return []
        self.frame.reading.warn("target_guessed", "the column B was taken for the target. If it is not, set target.")
        return self.find("target", [DEFAULT_TARGET])

    def inventory(self) -> str:
        if self.frame.names is None:
            return (
                f"It has {counted(len(self.visible), 'column')} and no names; use an index from 0, or -1 for the last."
            )
        return f"The columns are {listed((self.frame.names[j] for j in self.visible), 50)}."

    def find(self, option: str, wanted: Sequence[str] | None) -> list[int]:
        if wanted and len(wanted) > 1 and not all(map(self.named, wanted)):
            # One name with commas in it, which the option's parser split.
            wanted = next(([whole] for glue in (",", ", ") if self.named(whole := glue.join(wanted))), wanted)
        found = [self._one(option, name) for name in wanted or ()]
        if option != "exclude" and len(set(found)) < len(found):
            twice = self.frame.label(Counter(found).most_common(1)[0][0])
            raise self.frame.reading.invalid("invalid_option", f"{option} names the column {quoted(twice)} twice.")
        return found

    def _one(self, option: str, name: str) -> int:
        fits, reading = self.named(name), self.frame.reading
        if len(fits) > 1:
            places = ", ".join(str(self.visible.index(j)) for j in fits[:10] if j in self.visible)
            raise reading.invalid(
                "ambiguous_column",
                f"{option}={quoted(name)} fits more than one column, as names are duplicated or differ only in case. "
                f"Set {option} to an index instead: {places}. {self.inventory()}",
            )
        if fits:
            return fits[0]
        if re.fullmatch(r"\s*[-+]?[0-9]{1,18}\s*", name) and -len(self.visible) <= int(name) < len(self.visible):
            return self.visible[int(name)]
        raise reading.invalid("unknown_column", f"{option}={quoted(name)} is not a column. {self.inventory()}")


def choose(frame: Frame, options: TableOptions, *, target: bool | None, weights: bool = True) -> Choice:
    """The columns of a frame that holds A. `target`: True if b must be here too, None if it may be, False if not."""
    finder, reading = Finder(frame), frame.reading
    targets = [] if target is False else finder.find("target", options.target)
    if target and not targets:
        targets = finder.default_target(any_case=True)
    if target and not targets:
        raise reading.invalid(
            "missing_target",
            f"there is no right-hand side. Send a part b, or set target to one of its columns. {finder.inventory()}",
        )
    weighting = finder.find("weights", [options.weights] if weights and options.weights else None)
    left_out = {*targets, *weighting, *finder.find("exclude", options.exclude)}
    if options.features:
        features: Sequence[int] = finder.find("features", options.features)
        if both := set(targets).intersection(features):
            raise reading.invalid("invalid_option", f"{listed(map(frame.label, both))} is both a target and a feature.")
        features = [j for j in features if j not in left_out or j in weighting]
    else:
        features = [j for j in finder.visible if j not in left_out] if left_out else finder.visible
        _refuse_duplicates(frame, features)
    if frame.width and not features:
        raise reading.invalid("no_features", f"no column is left for A. {finder.inventory()}")
    return _checked(frame, Choice(features, targets, weighting))


def choose_vector(frame: Frame, role: str, options: TableOptions, *, weights: bool = False) -> Choice:
    """The columns of a frame that is b, the weights or x0. With `weights`, that option names a column here."""
    finder = Finder(frame)
    weighting = finder.find("weights", [options.weights] if weights and options.weights else None)
    targets = (finder.find("target", options.target) or finder.default_target()) if role == "b" else []
    return _checked(frame, Choice((), targets or [j for j in finder.visible if j not in weighting], weighting))


def _refuse_duplicates(frame: Frame, features: Sequence[int]) -> None:
    counts = Counter(frame.names[j] for j in features) if frame.names else {}
    if twice := [name for name, count in counts.items() if count > 1]:
        raise frame.reading.invalid(
            "duplicate_column",
            f"duplicate column names: {listed(twice)}. Rename them, or give indices in features or exclude.",
        )


def _checked(frame: Frame, choice: Choice) -> Choice:
    reading = frame.reading
    for j in (*choice.targets, *choice.weights):
        if j in frame.other:
            raise reading.invalid(
                "not_numeric",
                f"column {quoted(frame.label(j))} holds {frame.other[j]}, but a target or weights must be numbers. "
                "Choose another with target or weights.",
            )
    if frame.other and (bad := [j for j in choice.features if j in frame.other]):
        also = f" The same goes for {listed(map(frame.label, bad[1:]))}." if bad[1:] else ""
        raise reading.invalid(
            "not_numeric",
            f"column {quoted(frame.label(bad[0]))} holds {frame.other[bad[0]]}, not numbers.{also} "
            "Leave such columns out with exclude, or list the ones to use in features.",
        )
    if frame.index and (unused := sorted(frame.index.difference(choice.columns))):
        reading.report.skipped_columns = [frame.label(j) for j in unused]
        reading.warn(
            "index_left_out",
            f"the row index ({listed(reading.report.skipped_columns)}) was left out. To use it, name it in features.",
        )
    return choice
