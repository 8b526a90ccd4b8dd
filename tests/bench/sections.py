"""Every section, by the name that `--only` takes, in the order of the page."""

from collections.abc import Callable

from bench import changes, churn, company, filters, keys, keywords, management, nearest, scans, tokens
from bench.databases import Site
from bench.results import Section

SECTIONS: dict[str, Callable[[Site], Section]] = {
    "scan": scans.indexed,
    "unindexed": scans.unindexed,
    "bindings": scans.bindings,
    "key": keys.by_key,
    "nearest": nearest.nearest,
    "keyword": keywords.keyword,
    "filters": filters.filters,
    "tokens": tokens.tokens,
    "first": keys.first_read,
    "churn": churn.churn,
    "revoke": changes.revoke,
    "apply": changes.apply,
    "management": management.growth,
    "memory": keys.memory,
    "company": company.company,
    "largest": company.largest,
}

# These take too long for every run.
ON_REQUEST = {"largest"}
