"""Full-text search, under GIN."""

from dataclasses import replace

from bench.contenders import CLEARANCE, FLAT_ANY, FLAT_IN, NO_POLICY, SQL_SET, Connection, Contender, guard
from bench.databases import Data, Place, Site
from bench.results import Section, milliseconds, percent
from bench.tables import BY_DOCUMENT
from bench.timing import connected, expect, interleave
from bench.world import CHUNKS_PER_DOCUMENT, World

CC_MATCH = replace(CLEARANCE, title="chunk_clearance, `cc_match`")
CONTENDERS = (NO_POLICY, CLEARANCE, CC_MATCH, FLAT_IN, FLAT_ANY, SQL_SET)
OPERATOR, FUNCTION = "words @@ $1::tsquery", "cc_match(words, $1::tsquery)"
RANKED = "SELECT id FROM pages WHERE {} ORDER BY ts_rank(words, $1::tsquery) DESC, id"
FIRST_WORD = 1000


def _add_pages(admin: Connection, world: World) -> None:
    # By Zipf's law, word n is in about one chunk in n.
    word = "'w' || floor(exp(random() * ln(50000::float8)))::int"
    admin.execute(f"""
        SELECT setseed(0.5);
        CREATE TABLE pages AS SELECT id, id / {CHUNKS_PER_DOCUMENT} AS document_id,
            to_tsvector('simple', concat_ws(' ', {", ".join([word] * 12)})) AS words
        FROM generate_series(0::bigint, {world.size.documents * CHUNKS_PER_DOCUMENT - 1}) id;
        CREATE INDEX ON pages USING gin (words);
        CREATE INDEX ON pages (document_id)
    """)


def _measure(place: Place, share: float) -> dict[str, float]:
    size, reader = place.world.size, place.world.readers[share]
    readable, contenders = place.world.readable(reader), CONTENDERS
    words = [f"w{FIRST_WORD + number}" for number in range(size.rounds * 4)]

    def run(contender: Contender, number: int) -> float:
        query = RANKED.format(FUNCTION if contender is CC_MATCH else OPERATOR)
        seconds, found = sessions[contender].read(reader, f"{query} LIMIT 10", words[number])
        best = [id for id in matches[number] if contender is NO_POLICY or readable[id // CHUNKS_PER_DOCUMENT]]
        expect(found, best[:10], f"{contender.title}, word {words[number]}")
        return seconds

    with connected(place, contenders) as sessions:
        matches = [sessions[NO_POLICY].read(reader, RANKED.format(OPERATOR), word)[1] for word in words]
        interleave(contenders, run, len(words), size.patience_seconds / 2)
        return milliseconds(interleave(contenders, run, len(words), size.patience_seconds))


def keyword(site: Site) -> Section:
    section = Section(
        "Keyword search",
        "The 10 best by `ts_rank` for a word that is in about 0.1% of the chunks, with a GIN index."
        " The query uses plain `@@` except where it says `cc_match`."
        " SQL by document is left out: here it is called for every chunk, and takes seconds.",
    )
    with site.open(Data("pages", _add_pages)) as place:
        guard(place.admin, "pages", BY_DOCUMENT, "document_id")
        for share in place.world.readers:
            ms = _measure(place, share)
            section.record(percent(share), ms)
            for name, contender in (("`@@`", CLEARANCE), ("`cc_match`", CC_MATCH)):
                ratio = ms[contender.title] / ms[NO_POLICY.title]
                section.at_most(1.5, f"{name}, {percent(share)}", "time ÷ no policy", ratio)
    return section
