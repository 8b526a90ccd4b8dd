"""What the coordinator sends is of no use to whoever gets hold of it, once its transaction has ended."""

import re

import pytest

from citus.world import VAULT, WIKI, a_shard, ids, seen
from harness import Client, fails


class Overheard:
    """The last ticket of a session that has Citus show its commands, and the means to present it."""

    def __init__(self, client: Client) -> None:
        self.said = "\n".join(notice.message for notice in client.notices)
        self.setting = re.findall(r"SET LOCAL cc.ticket = +'.*?'", self.said)[-1]
        self.assignment = re.findall(r"SELECT assign_distributed_transaction_id\(.*?\)", self.said)[-1]
        self.name = f"citus_internal gpid={client.value('SELECT citus_backend_gpid()')}"

    def present(self, client: Client) -> None:
        client.sql(self.setting)
        client.sql(self.assignment)


@pytest.fixture
def app(spread):
    spread.app.sql("SET citus.log_remote_commands = on")
    return spread.app


def test_a_ticket_serves_only_its_own_session_and_transaction(nodes, spread, app):
    worker, shard = a_shard(nodes, spread)
    with app.acting("ana"):
        assert ids(app) == WIKI
        heard = Overheard(app)
        start, ticket, _ = heard.setting.split("'")
        altered = ticket[:5] + ("A" if ticket[5] != "A" else "B") + ticket[6:]
        later = re.sub(r", (\d+),", lambda number: f", {int(number[1]) + 1},", heard.assignment)
        for name, text, assignment in [
            (heard.name + "0", ticket, heard.assignment),
            (heard.name, ticket, later),
            (heard.name, ticket, "SELECT 1"),
            (heard.name, altered, heard.assignment),
            (heard.name, "!" + ticket, heard.assignment),
        ]:
            direct = worker.connect("app", application_name=name)
            with fails("28000", "ticket is not valid"), direct.transaction():
                direct.sql(f"{start}'{text}'")
                direct.sql(assignment)
                ids(direct, shard)


@pytest.mark.parametrize("rollback", [False, True])
def test_a_ticket_ends_with_its_transaction(nodes, spread, app, rollback):
    worker, shard = a_shard(nodes, spread)
    with app.transaction(rollback=rollback):
        app.sql("SELECT cc_act_as('ana')")
        ids(app)
        heard = Overheard(app)
        # This shows that the later attempts fail for no other reason.
        early = worker.connect("app", application_name=heard.name)
        early.sql("BEGIN")
        heard.present(early)
        assert set() < set(ids(early, shard)) <= set(WIKI)
    with fails("28000", "ticket is not valid"):
        ids(early, shard)
    early.sql("ROLLBACK")
    with app.acting("bo"):
        # The same session now claims to be in the old transaction.
        app.sql(heard.assignment)
        for direct in (early, worker.connect("app", application_name=heard.name)):
            with fails("28000", "ticket is not valid"), direct.transaction():
                heard.present(direct)
                ids(direct, shard)


def test_a_connection_that_served_one_transaction_is_not_trusted_for_the_next(nodes, spread, app):
    worker, shard = a_shard(nodes, spread)
    with app.acting("bo"):
        ids(app)
        direct = worker.connect("app", application_name=Overheard(app).name)
        with direct.transaction():
            Overheard(app).present(direct)
            assert set() < set(ids(direct, shard)) <= set(VAULT)
    with app.acting("ana"):
        ids(app)
    with fails("28000", "ticket is not valid"), direct.transaction():
        Overheard(app).present(direct)
        ids(direct, shard)


def test_no_sql_of_a_session_takes_a_ticket_to_the_workers(nodes, spread, app):
    worker, shard = a_shard(nodes, spread)
    with app.acting("ana"):
        ids(app)
    heard = Overheard(app)
    ticket = heard.setting.split("'")[1]
    direct = worker.connect("app", application_name=heard.name)
    direct.sql("SELECT cc_whoami()")
    for client in (app, worker.app):
        with fails("42501", "cannot be set"):
            client.sql(heard.setting)
    for statement in (f"DO $$BEGIN {heard.setting}; END$$", f"SET LOCAL cc.ticket = '{ticket}'"):
        with fails("42501", "cannot be set"):
            direct.sql(statement)
    with fails("22023", "cc.ticket"):
        direct.sql("SELECT set_config('cc.ticket', %s, true)", ticket)
    # Citus passes on all the text that comes with a SET LOCAL.
    with fails("42501", "cannot be set"), app.acting("bo"):
        app.sql("SET LOCAL citus.propagate_set_commands = local")
        app.sql(f"SET LOCAL work_mem = '5MB'; -- {heard.setting}")
    # This runs any text, over a connection that is the session's own.
    command = f"{heard.setting}; {heard.assignment}; SELECT count(*) FROM {shard}"
    mark, port = nodes.workers[0].log_position(), nodes.workers[0].port
    app.sql("SELECT master_run_on_worker('{127.0.0.1}', %s, %s, false)", [port], [command])
    assert "that it was issued for has ended" in nodes.workers[0].log(mark)


def test_changes_that_were_rolled_back_cannot_be_sent_again(nodes, spread):
    worker, inbox = a_shard(nodes, spread, "cc_citus.inbox")
    operator = spread.operator
    operator.sql("SET citus.log_remote_commands = on")
    mark = nodes.workers[0].log_position()
    worker.sql("ALTER SYSTEM SET log_statement = 'all'")
    worker.sql("SELECT pg_reload_conf()")
    try:
        with operator.transaction(rollback=True):
            operator.sql("SELECT cc_allow('collection:vault', 'user:ana', 'viewer')")
            operator.sql("SET CONSTRAINTS ALL IMMEDIATE")
    finally:
        worker.sql("ALTER SYSTEM RESET log_statement")
        worker.sql("SELECT pg_reload_conf()")
    heard = Overheard(operator)
    shipment = max(re.findall(r"'([\w-]{200,})'", nodes.workers[0].log(mark)), key=len)
    direct = worker.connect("operator", application_name=heard.name)
    with fails("28000", "ticket is not valid"), direct.transaction():
        direct.sql(heard.assignment)
        direct.sql(f"INSERT INTO {inbox} VALUES (%s)", shipment)
    assert seen(spread, "ana") == WIKI


def test_a_worker_asks_once_for_each_connection(nodes, spread):
    spread.sql(f"ALTER DATABASE {spread.name} SET log_statement = 'all'")
    mark, app = nodes.server.log_position(), spread.connect("app")
    app.sql("SET citus.max_adaptive_executor_pool_size = 1")
    for user, expected in [("ana", WIKI), ("bo", VAULT)] * 3:
        with app.acting(user):
            assert ids(app) == expected
            if user == "ana":
                app.sql("SELECT cc_allow('collection:wiki', 'user:bo', 'write')")
    connections = re.findall(r"SELECT cc.state_of_origin\(\d+, \d+, (.*)\)", nodes.server.log(mark))
    assert len(connections) == len(set(connections)) >= len(nodes.workers)


def test_a_worker_that_cannot_ask_refuses(nodes, spread):
    worker, _ = a_shard(nodes, spread)
    worker.sql("UPDATE pg_dist_node SET nodeport = %s WHERE groupid = 0", nodes.servers[3].port)
    with fails("55000", "could not ask the coordinator"), spread.connect("app").acting("ana") as c:
        ids(c)


def test_other_sessions_of_the_role_cannot_read_a_ticket(nodes, spread):
    workers = [nodes.on(worker, spread.name) for worker in nodes.workers]
    with spread.acting("ana") as c:
        ids(c)
        # A new subtransaction sends it again, to connections that the next statement leaves idle.
        with c.transaction():
            c.sql("SELECT id FROM chunks WHERE id = 1")
            shown = [
                text
                for worker in workers
                for text in worker.app.column("SELECT query FROM pg_stat_activity")
                if "cc.ticket" in text
            ]
    assert shown and all(text.strip().endswith("cc.ticket =") for text in shown)


def test_the_secret_reaches_no_log(nodes):
    db = nodes.database(set_up=False)
    for server in nodes.servers[:3]:
        for setting in ("log_statement = 'all'", "log_min_duration_statement = 0"):
            nodes.on(server, "postgres").sql(f"ALTER DATABASE {db.name} SET {setting}")
    marks = [server.log_position() for server in nodes.servers]
    nodes.on(nodes.server, db.name).sql("SELECT cc_set_up_citus()")
    logs = "".join(server.log(mark) for server, mark in zip(nodes.servers, marks, strict=True))
    assert "cc_citus.inbox" in logs and db.value("SELECT secret FROM cc.cluster")[:36] not in logs
