"""What an operator sees while a folder's permissions are awaited."""

from converters.mirror import Mirror
from converters.test_drive import file
from converters.test_feeds import own
from converters.test_shared_drives import change, drive, member


def test_the_doctor_names_the_drive_and_its_suspended_allows_are_not_shown(mirror: Mirror) -> None:
    def seen():
        operator = mirror.db.operator
        return (
            operator.column("SELECT object FROM cc_doctor() WHERE code = 'list_awaited'"),
            operator.column("SELECT principal_id FROM cc_acl('document:a') ORDER BY 1"),
        )

    mirror.apply("drive", file("a", member("ana"), own("cy"), parent="0D"))
    mirror.apply("drive", change(drive()))
    assert seen() == (["collection:0D"], ["cy@example.com"])
    mirror.apply("drive", drive(own("ana")))
    assert seen() == ([], ["ana@example.com", "cy@example.com"])
