"""Which of a file's arrays, or of a table's columns, hold the field."""

from collections.abc import Mapping

from attrs import frozen

from h2flow._runtime import InputError, suggestion

VALID = "vtkValidPointMask"  # ParaView's resampling writes 0 in here, and in a gap's values.


@frozen
class Wanted:
    """The field to look for.

    Attributes:
        name: What follows the file's name: an array, or one for each component with commas between
            them. None looks for the ``usual`` names, or for the file's only vector.
        widths: The numbers of components that it may have.
        usual: Such names.
        dimension: That of the mesh which it is for.
    """

    name: str | None
    widths: tuple[int, ...]
    usual: tuple[str, ...]
    dimension: int = 2

    def among(self, arrays: Mapping[str, int]) -> list[str]:
        """The arrays that make the field, given each array's number of components."""
        name = self._likely(arrays) if self.name is None else self.name
        parts = _parts(name, arrays)
        found = [_spelt(part, arrays) for part in parts]
        for part, spelling in zip(parts, found, strict=True):
            if spelling is None:
                raise InputError(f"it holds nothing named {part!r}. {suggestion(part, arrays)}")
        names = [spelling for spelling in found if spelling is not None]
        if len(set(names)) < len(names):
            raise InputError(f"{name!r} names one array twice.")
        self.check_width(name, sum(arrays[each] for each in names))
        return names

    def check_width(self, name: str, width: int) -> None:
        if width not in self.widths:
            example = ",".join("uvw"[: self.dimension])
            hint = f" Name one for each, as in FILE:{example}." if width < self.widths[0] else ""
            raise InputError(
                f"{name!r} has {width} component{'s' * (width != 1)}, where "
                f"{' or '.join(map(str, self.widths))} should be.{hint}"
            )

    def _likely(self, arrays: Mapping[str, int]) -> str:
        vectors = [name for name, width in arrays.items() if width > 1 and width in self.widths]
        usual = [n for n in self.usual if all(_spelt(part, arrays) for part in n.split(","))]
        if len(candidates := vectors + usual[:1]) == 1:
            return candidates[0]
        if not arrays:
            raise InputError("the file holds a mesh, but no field on its points or cells.")
        example = (candidates or self.usual[-1:])[0]
        cause = "several fields could be meant" if candidates else f"it holds no {example}"
        raise InputError(
            f"{cause}. Name the one to read, as in FILE:{example}. {suggestion('', arrays)}"
        )


def _parts(name: str, arrays: Mapping[str, int]) -> list[str]:
    return [name] if name in arrays else [part.strip() for part in name.split(",")]


def _spelt(name: str, arrays: Mapping[str, int]) -> str | None:
    """The name as the file has it, in any letter case if that leaves no doubt."""
    alike = [other for other in arrays if other.lower() == name.lower()]
    return name if name in arrays else alike[0] if len(alike) == 1 else None
