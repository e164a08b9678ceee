"""The group that a record names in one of its fields."""

from collections.abc import Mapping

from arcompare.errors import InputError
from arcompare.prompts.fields import follow, names_in, snake_case
from arcompare.prompts.values import checked_text, is_blank


def group_of(item: object, source: str, field: str) -> str:
    """Text, a whole number or a truth value, as trimmed text."""
    if not isinstance(item, Mapping):
        raise InputError(f"{source} is not a record, so it has no group_field={field}")
    if (found := follow(item, field, source)) is None:
        raise InputError(f"{source}: no group_field {field!r} among {names_in(item)}")
    if is_blank(value := found.value):
        raise InputError(f"{source}: the group_field {field!r} is empty")
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer():  # as a data frame may hold one
        value = int(value)
    if not isinstance(value, str | int):
        raise InputError(
            f"{source}: the group_field {field!r} must be text, a whole number or a truth value, "
            f"not {value!r:.60}"
        )
    return checked_text(str(value), source).strip()


def without_field(unused: tuple[str, ...], field: str) -> tuple[str, ...]:
    return tuple(path for path in unused if _steps(path) != _steps(field))


def _steps(path: str) -> list[str]:
    """As a notice spells them, where the items of a list share its path."""
    return [snake_case(step) for step in path.split(".") if not step.lstrip("-").isdigit()]
