"""Runs Django's queries as the current user. Add this module to INSTALLED_APPS, and its middleware."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.conf import settings
from django.db.backends.signals import connection_created
from django.dispatch import receiver
from django.http import FileResponse, HttpRequest, HttpResponseBase, StreamingHttpResponse

from ._dbapi import Guard
from .identity import acting_as, current_reader, stream, using, with_token

__all__ = ["IdentityMiddleware", "TokenMiddleware"]


class _ExecuteWrapper:
    def __init__(self) -> None:
        self._guard = Guard()

    def __call__(self, execute: Callable[..., Any], sql: Any, params: Any, many: bool, context: Any) -> Any:
        database, cursor, reader = context["connection"], context["cursor"], current_reader()

        @contextmanager
        def as_user() -> Iterator[None]:
            with (
                using(reader),
                database.wrap_database_errors,
                self._guard.statement(database.connection, database.connection, str(sql)),
            ):
                yield

        # QuerySet.iterator() reads a cursor that outlives its transaction, and serves only its own user.
        if getattr(cursor, "withhold", False):
            cursor.fetchmany = as_user()(cursor.fetchmany)
        database.validate_no_broken_transaction()
        with as_user():
            return execute(sql, params, many, context)


@receiver(connection_created)
def _install(connection: Any, **_: Any) -> None:
    is_wanted = connection.alias in getattr(settings, "CHUNK_CLEARANCE_DATABASES", ["default"])
    if is_wanted and not any(isinstance(wrapper, _ExecuteWrapper) for wrapper in connection.execute_wrappers):
        # connection.execute_wrapper() takes the last one off when its block ends.
        connection.execute_wrappers.insert(0, _ExecuteWrapper())


class IdentityMiddleware:
    """Runs the view, and a streamed body, as the request's user. It follows AuthenticationMiddleware."""

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self.get_response = get_response
        if iscoroutinefunction(get_response):
            markcoroutinefunction(self)

    def identify(self, request: HttpRequest) -> AbstractContextManager[None]:
        """Override this to use another id, or to bring access groups."""
        return acting_as(request.user.pk if request.user.is_authenticated else None)

    def __call__(self, request: HttpRequest) -> Any:
        if iscoroutinefunction(self):
            return self._call_async(request)
        with self.identify(request):
            return _with_streamed_body(self.get_response(request))

    async def _call_async(self, request: HttpRequest) -> HttpResponseBase:
        with await sync_to_async(self.identify)(request):
            return _with_streamed_body(await self.get_response(request))


class TokenMiddleware(IdentityMiddleware):
    """The same, for the user whose token is in the header `Authorization: Bearer`."""

    def identify(self, request: HttpRequest) -> AbstractContextManager[None]:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        return with_token(token.strip() if scheme.lower() == "bearer" else None)


def _with_streamed_body(response: HttpResponseBase) -> HttpResponseBase:
    is_file = isinstance(response, FileResponse) and getattr(response, "file_to_stream", None) is not None
    if isinstance(response, StreamingHttpResponse) and not is_file:
        response.streaming_content = stream(response.streaming_content)
    return response
