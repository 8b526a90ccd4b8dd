"""What the simulated company and the model's sources must notice."""

from mutations.mutation import Mutation

COMPANY = ("tests/reference/test_reference_company.py::test_each_writer_keeps_to_its_own_rules[0]",)
HISTORY = ("tests/reference/test_reference_histories.py::test_the_server_agrees_with_the_model[seed3]",)

MUTATIONS = [
    Mutation(
        "The hand replaces no rule of a source that still syncs",
        "sql/write/writers.sql",
        "THEN cc.is_forgotten(other)",
        "THEN true",
        HISTORY,
    ),
    Mutation(
        "A feed that names only a folder takes its readers from the files below",
        "sql/sync/feeds.sql",
        "PERFORM cc.narrow_copies(item.tenant, writer, files, below) WHERE files <> '{}';",
        "",
        COMPANY,
    ),
]
