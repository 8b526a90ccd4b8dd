import os

from django.db import migrations, models


def copy(apps, schema_editor):
    notes = apps.get_model("notes", "Note").objects
    if "COPY_BY" not in os.environ:
        schema_editor.execute("SELECT cc_begin_maintenance('rename body')")
    if os.environ.get("COPY_BY") == "loop":
        for note in notes.all():
            note.content = note.body
            note.save()
    else:
        notes.update(content=models.F("body"))


class Migration(migrations.Migration):
    dependencies = (("notes", "0001_protect"),)
    operations = (
        migrations.AddField("Note", "content", models.TextField(default="")),
        migrations.RunPython(copy),
        migrations.RemoveField("Note", "body"),
    )
