"""The identity of the current thread or task."""

from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar, overload
from uuid import UUID

Id = str | int | UUID
T = TypeVar("T")


@dataclass(frozen=True)
class Identity:
    """The arguments of `cc_act_as`."""

    user_id: str
    access_groups: tuple[str, ...] | None = None
    integration: str | None = None
    external_user: str | None = None
    tenant: str | None = None


@dataclass(frozen=True)
class Token:
    """The argument of `cc_login_token`. Printing this does not show it."""

    text: str = field(repr=False)


class Anonymous:
    """A request that has said that it has no user, where None is one that has said nothing."""


Reader = Identity | Token | Anonymous | None
_current: ContextVar[Reader] = ContextVar("chunk_clearance.identity", default=None)


def current_reader() -> Reader:
    return _current.get()


def current_identity() -> Identity | Token | None:
    reader = current_reader()
    return None if isinstance(reader, Anonymous) else reader


def _text(value: Id) -> str:
    # str() of anything else, such as a model or False, would name some other user.
    if isinstance(value, bool) or not isinstance(value, Id):
        raise TypeError(f"an id must be a str, an int or a UUID, not {type(value).__name__}")
    return str.__str__(value) if isinstance(value, str) else str(value)


@contextmanager
def using(identity: Reader) -> Iterator[None]:
    token = _current.set(identity)
    try:
        yield
    finally:
        _current.reset(token)


def acting_as(
    user_id: Id | None,
    *,
    access_groups: Iterable[Id] | None = None,
    integration: Id | None = None,
    external_user: Id | None = None,
    tenant: Id | None = None,
) -> AbstractContextManager[None]:
    """Within the block, statements run as this user, or for None as an anonymous reader, who gets no rows.

    Tasks that start in the block inherit it. Do not yield from inside the block: use `stream`.
    """
    if user_id is None:
        return using(Anonymous())
    if isinstance(access_groups, str):
        raise TypeError("access_groups must be a list of names, not one str")
    groups = None if access_groups is None else tuple(map(_text, access_groups))
    optional = [None if value is None else _text(value) for value in (integration, external_user, tenant)]
    return using(Identity(_text(user_id), groups, *optional))


def with_token(token: str | None) -> AbstractContextManager[None]:
    """As `acting_as`, for the user whose JWT this is. The database verifies it."""
    if not isinstance(token, str | None):
        raise TypeError(f"a token must be a str, not {type(token).__name__}")
    return using(Anonymous() if token is None else Token(token))


@overload
def stream(items: AsyncIterable[T]) -> AsyncIterator[T]: ...
@overload
def stream(items: Iterable[T]) -> Iterator[T]: ...
def stream(items: AsyncIterable[T] | Iterable[T]) -> AsyncIterator[T] | Iterator[T]:
    """Produces each item as the user who is current now, whoever consumes it later."""
    if isinstance(items, AsyncIterable):
        return _stream_async(items, current_reader())
    return _stream(items, current_reader())


def _stream(items: Iterable[T], identity: Reader) -> Iterator[T]:
    with using(identity):
        iterator = iter(items)
    try:
        while True:
            with using(identity):
                try:
                    item = next(iterator)
                except StopIteration:
                    return
            yield item
    finally:
        if close := getattr(iterator, "close", None):
            with using(identity):
                close()


async def _stream_async(items: AsyncIterable[T], identity: Reader) -> AsyncIterator[T]:
    with using(identity):
        iterator = aiter(items)
    try:
        while True:
            with using(identity):
                try:
                    item = await anext(iterator)
                except StopAsyncIteration:
                    return
            yield item
    finally:
        if close := getattr(iterator, "aclose", None):
            with using(identity):
                await close()
