import asyncio

from asgiref.sync import sync_to_async
from django.contrib.auth.models import User
from django.db import ProgrammingError, connection
from django.test import AsyncClient, TestCase, TransactionTestCase

from chunk_clearance import acting_as
from notes.models import Note


class Requests:
    def setUp(self):
        self.ana, self.bob = (User.objects.create(username=name) for name in ("ana", "bob"))
        with connection.cursor() as cursor:
            cursor.execute("SELECT cc_flush(), cc_create_role('author', '{ingest}')")
            for user in self.ana, self.bob:
                cursor.execute(
                    """SELECT cc_create_user(%(id)s), cc_add_member('role:author', 'user:' || %(id)s),
                              cc_create_collection(%(name)s),
                              cc_allow('collection:' || %(name)s, 'user:' || %(id)s, 'manager')""",
                    {"id": str(user.pk), "name": user.username},
                )
        for user in self.ana, self.bob:
            with acting_as(user.pk):
                Note.objects.create(folder=user.username, content=f"{user.username}'s")

    def test_each_user_adds_filters_and_deletes_their_own(self):
        self.assertEqual(self.client.get("/").text, "")
        self.client.force_login(self.ana)
        self.assertEqual(self.client.post("/", {"folder": "ana", "content": " new"}).text, "ana's new")
        self.assertEqual(self.client.get("/", {"content__contains": "'s"}).text, "ana's")
        self.assertEqual(self.client.delete("/").text, "")
        self.client.force_login(self.bob)
        self.assertEqual(self.client.get("/").text, "bob's")
        with acting_as(None):
            self.assertEqual(Note.objects.count(), 0)

    def test_a_streamed_response(self):
        self.client.force_login(self.bob)
        response = self.client.get("/streamed")
        with acting_as(self.ana.pk):
            self.assertEqual(response.getvalue(), b"bob's")

    def test_a_refused_write(self):
        with acting_as(self.bob.pk), self.assertRaisesMessage(ProgrammingError, "row-level security"):
            Note.objects.create(folder="ana", content="forged")


class InOneTransaction(Requests, TestCase):
    pass


class WithCommitsAndFlushes(Requests, TransactionTestCase):
    async def test_concurrent_async_streams(self):
        async def read(user):
            client = AsyncClient()
            if user:
                await sync_to_async(client.force_login)(user)
            return b"".join([part async for part in (await client.get("/async")).streaming_content])

        seen = await asyncio.gather(*map(read, [self.ana, self.bob, None] * 5))
        self.assertEqual(seen, [b"ana's", b"bob's", b""] * 5)
