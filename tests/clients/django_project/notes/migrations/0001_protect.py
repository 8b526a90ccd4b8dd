from django.db import migrations, models


class Migration(migrations.Migration):
    operations = (
        migrations.CreateModel(
            "Note",
            [
                ("id", models.BigAutoField(primary_key=True)),
                ("folder", models.CharField(max_length=20)),
                ("body", models.TextField()),
            ],
        ),
        migrations.RunSQL("SELECT cc_protect('notes_note', collection => 'folder')"),
    )
