"""What it takes to declare a setting. Its flag, its typed keyword, its checks and its reference all follow from that.

It imports nothing heavy, since --help needs it.
"""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    ClassVar,
    Generic,
    Literal,
    ParamSpec,
    TypeVar,
    dataclass_transform,
    get_args,
    get_origin,
)

from driftline.engine.errors import InputError, suggestion

Given = TypeVar("Given")
Held = TypeVar("Held")
Keywords = ParamSpec("Keywords")
Returned = TypeVar("Returned")

JOBS = ("replay", "volatility", "election", "demo", "simulate", "live")


def as_list(value: Any) -> Any:
    if type(value).__name__ == "ndarray":
        return value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


class Setting(Generic[Given, Held]):
    """A caller gives a `Given`, and the experiment holds a `Held`.

    `option` is as --help shows it, such as "--window N", or empty if there is none. `topic` heads it there. `limits`
    are pydantic's, and apply to each value of a list. `parse` stands in for the check of type and limits.
    """

    name: str
    given_type: Any
    value_type: Any

    def __init__(
        self,
        topic: str,
        option: str,
        help: str,
        default: Any = None,
        *,
        jobs: Sequence[str] = JOBS,
        parse: Callable[[Any], Any] | None = None,
        **limits: Any,
    ) -> None:
        self.topic, self.help, self.default, self.jobs = topic, help, default, jobs
        self.flags = [word for word in option.split() if word.startswith("-")]
        self.metavar = next((word for word in option.split() if not word.startswith("-")), None)
        self._parse, self._limits = parse, limits

    def name_as(self, name: str, types: Sequence[Any]) -> None:
        self.name, self.given_type, self.value_type = name, types[0] | None, types[-1]

    @property
    def described(self) -> str:
        return f"{self.help} Default {as_list(self.default)[0]}." if self.default else self.help

    @property
    def choices(self) -> list[Any]:
        kinds = (self.value_type, *get_args(self.value_type))
        return [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]

    @property
    def option_type(self) -> Any:
        """What the command line reads. Anything but a plain number or a switch is checked as Python's text is."""
        return next((kind for kind in (int, float, bool) if self.value_type in (kind, kind | None)), str)

    def checked(self, value: Any) -> Any:
        import pydantic

        if self._parse:
            return self._parse(value)
        try:
            return self._adapter.validate_python(value)
        except pydantic.ValidationError as error:
            if self.choices:
                problem = f"'{value}'. {suggestion(str(value), self.choices)}"
            else:
                reason = error.errors()[0]["msg"]
                problem = f"{'that' if len(repr(value)) > 60 else repr(value)}: {reason[0].lower()}{reason[1:]}."
            raise InputError(f"'{self.name}' cannot be {problem}") from None

    @functools.cached_property
    def _adapter(self) -> Any:
        import pydantic

        limited: Any = Annotated[self.value_type, pydantic.Field(**self._limits)]
        return pydantic.TypeAdapter(limited, config=pydantic.ConfigDict(coerce_numbers_to_str=True))

    if TYPE_CHECKING:  # Type checkers take an attribute's type from the first, and its keyword's from the second.

        def __get__(self, instance: Any, owner: Any) -> Held: ...

        def __set__(self, instance: Any, value: Given | None) -> None: ...


class Repeated(Setting[Given, Held]):
    """Its option may be repeated, and `parse` takes the whole list."""

    @property
    def described(self) -> str:
        return f"{super().described} Repeatable."

    @property
    def option_type(self) -> Any:
        return list[super().option_type]  # type: ignore[misc]


class One(Setting[Held, Held]):
    """A single value."""


class Many(Repeated[Held | Sequence[Held], list[Held]]):
    """A list, empty by default. A lone value stands for a list of one."""

    def __init__(self, topic: str, option: str, help: str, default: Any = (), *, most: int = 0, **rest: Any) -> None:
        super().__init__(topic, option, help, list(default), **rest)
        self._most = most

    def name_as(self, name: str, types: Sequence[Any]) -> None:
        super().name_as(name, [types[0] | Sequence[types[0]], types[0]])  # type: ignore[valid-type]

    def checked(self, value: Any) -> Any:
        values = as_list(value)
        if self._most and len(values) > self._most:
            raise InputError(f"'{self.name}' cannot have {len(values)} values. Give at most {self._most}.")
        if self.default and not values:
            raise InputError(f"'{self.name}' cannot be empty. Give at least 1 value.")
        return [Setting.checked(self, each) for each in values]


@dataclass_transform()
class Declared:
    """To a type checker, a dataclass with a field for each setting."""

    settings: ClassVar[Mapping[str, Setting[Any, Any]]] = {}

    def __init_subclass__(cls, kw_only: bool = False) -> None:
        own = {name: each for name, each in vars(cls).items() if isinstance(each, Setting)}
        for name, setting in own.items():
            setting.name_as(name, get_args(cls.__annotations__[name]))
        cls.settings = {**cls.settings, **own}


def keywords_of(
    call: Callable[Keywords, Any],
) -> Callable[[Callable[..., Returned]], Callable[Keywords, Returned]]:
    """Spells out a function's `**settings`, for editors, type checkers and `help`.

    `call` is a `Declared` that also has the function's own parameters as fields.
    """

    def spell_out(function: Callable[..., Returned]) -> Callable[Keywords, Returned]:
        signature = inspect.signature(function)
        *own, others = signature.parameters.values()
        spelled = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=setting.given_type)
            for name, setting in call.settings.items()  # type: ignore[attr-defined]
            if name not in signature.parameters
        ]
        function.__signature__ = signature.replace(parameters=[*own, *spelled, others])  # type: ignore[attr-defined]
        return function

    return spell_out
