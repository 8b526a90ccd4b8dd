from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = (("notes", "0002_rename_body"),)
    operations = (
        migrations.RunSQL("SET LOCAL cc.maintenance = 'widen folder'"),
        migrations.AlterField("Note", "folder", models.CharField(max_length=100)),
    )
