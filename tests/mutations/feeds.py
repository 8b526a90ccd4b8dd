"""Following the feeds of drives."""

from mutations.mutation import Mutation

FEEDS = "tests/converters/test_feeds.py::test_"
IDS = "tests/converters/test_drive_ids.py::test_"

MUTATIONS = [
    Mutation(
        "An item loses an unmarked reader whom a folder above its own had",
        "sql/sync/feeds.sql",
        "had := cc.all_readers(had, cc.earlier_readers(writer, was.parent, earlier));",
        "NULL;",
        caught_by=(FEEDS + "a_list_that_marks_nothing_loses_whom_the_folder_or_those_above_it_had",),
    ),
    Mutation(
        "Nothing is given back below a folder whose own list is awaited",
        "sql/sync/feeds.sql",
        "        below.readers := own;\n        below.is_awaited := true;",
        "        below.is_awaited := true;",
        caught_by=(FEEDS + "a_change_of_sharing_without_a_list_suspends_until_the_list_comes",),
    ),
    Mutation(
        "A folder's change reaches what an earlier page has listed",
        "sql/sync/feeds.sql",
        "WHERE i.feed ? 'listed_on' AND i.has_acl",
        "WHERE false",
        caught_by=(FEEDS + "pages_sent_together_do_what_they_do_apart",),
    ),
    Mutation(
        "The first drive does not reopen a file whose id a second has",
        "sql/sync/drive_ids.sql",
        "SET uid = '*/' || pair.id WHERE",
        "SET uid = r.uid WHERE",
        caught_by=(IDS + "a_file_id_of_two_drives_opens_to_neither_until_it_is_purged",),
    ),
]
