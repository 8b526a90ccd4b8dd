from django.db import models


class Note(models.Model):
    folder = models.CharField(max_length=100)
    content = models.TextField()
