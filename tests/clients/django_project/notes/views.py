from django.db import transaction
from django.http import HttpResponse, StreamingHttpResponse
from django.urls import path

from notes.models import Note


def notes(request):
    if request.method == "POST":
        Note.objects.create(**request.POST.dict())
    elif request.method == "DELETE":
        Note.objects.all().delete()
    return HttpResponse(note.content for note in Note.objects.filter(**request.GET.dict()).order_by("id"))


def streamed(request):
    def body():
        yield from (note.content for note in Note.objects.iterator())

    return StreamingHttpResponse(body())


@transaction.non_atomic_requests
async def streamed_async(request):
    return StreamingHttpResponse(note.content async for note in Note.objects.aiterator())


urlpatterns = [path("", notes), path("streamed", streamed), path("async", streamed_async)]
