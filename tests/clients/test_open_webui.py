"""The recipe for Open WebUI, against Open WebUI's own migrations, models and access checks."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from clients.examples import EXAMPLES
from harness import fails

pytestmark = pytest.mark.newest_only

PACKAGES = Path(sys.prefix) / "open-webui"
# The migration that lets groups nest is the last that the recipe needs.
TOO_OLD, OLDEST = "a7d3e9f2b641", "b8e4f0a3c752"
FILES = ["own", "in-base", "in-channel", "in-dm", "in-chat", "in-folder", "in-note", "not-hers", "in-model"]
USERS = {"ana": "user", "ben": "user", "cleo": "user", "dan": "user", "root": "admin", "new": "pending"}


@pytest.fixture
def db(cluster):
    db = cluster.database(extension=False)
    db.sql(
        "CREATE EXTENSION vector; CREATE ROLE open_webui LOGIN; GRANT CREATE ON SCHEMA public TO open_webui"
    )
    return db


@pytest.fixture
def webui(db, tmp_path):
    """Evaluates an expression in Open WebUI."""
    assert PACKAGES.is_dir(), "run `make setup`"
    environment = {
        "PYTHONPATH": str(PACKAGES),
        "HOME": str(tmp_path),
        "DATA_DIR": str(tmp_path),
        "STATIC_DIR": str(tmp_path / "static"),
        "FRONTEND_BUILD_DIR": str(PACKAGES / "open_webui" / "frontend"),
        "DATABASE_URL": db.url("open_webui"),
        "VECTOR_DB": "pgvector",
        "ENABLE_DB_MIGRATIONS": "false",
        "WEBUI_SECRET_KEY": "test",
        "OFFLINE_MODE": "true",
        # With no address, it would probe local ports for one as it starts.
        "OLLAMA_BASE_URL": "unused",
        "GLOBAL_LOG_LEVEL": "ERROR",
    }
    command = [sys.executable, "-S", "-P", Path(__file__).with_name("open_webui_console.py")]
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, env=environment, cwd=tmp_path, stdin=pipe, stdout=pipe, text=True
    ) as process:

        def evaluate(expression):
            print(" ".join(expression.split()), file=process.stdin, flush=True)
            answer = process.stdout.readline()
            assert answer, f"Open WebUI failed on {expression}"
            return json.loads(answer)

        yield evaluate
        process.kill()


def run_recipe(db):
    """As a user would: psql goes on after an error."""
    return db.run("psql", "--file", EXAMPLES / "recipes" / "open_webui.sql").stderr


def attachments(*files):
    return [{"type": "file", "id": file} for file in files]


def furnish(webui):
    """Ana has a file in everything that can be shared. Returns the ids of those things."""

    def do(expression):
        result = webui(expression)
        assert result, expression
        return result

    for user, role in USERS.items():
        do(f"Users.insert_new_user('{user}', '{user}', '{user}@example.com', role='{role}')")
    for file in FILES:
        owner = "dan" if file == "not-hers" else "ana"
        do(f"Files.insert_new_file('{owner}', FileForm(id='{file}', filename='a', path='a'))")
    ids = {"all": do("Groups.insert_new_group('root', GroupForm(name='all', description=''))")}
    for name, expression in {
        "team": "Groups.insert_new_group('root', GroupForm(name='t', description='', "
        "parent_group_id='{all}'))",
        "base": "Knowledges.insert_new_knowledge('ana', KnowledgeForm(name='a', description=''))",
        "other": "Knowledges.insert_new_knowledge('cleo', KnowledgeForm(name='b', description=''))",
        "channel": "Channels.insert_new_channel(CreateChannelForm(name='c'), 'ana')",
        "dm": "Channels.insert_new_channel(CreateChannelForm(name='d', type='group'), 'ana')",
        "top": "Folders.insert_new_folder('ana', FolderForm(name='top'))",
        "folder": "Folders.insert_new_folder('ana', FolderForm(name='below'), '{top}')",
        "chat": "Chats.insert_new_chat('chat', 'ana', ChatForm(chat=dict(title='a')))",
        "filed": "Chats.insert_new_chat('filed', 'ana', ChatForm(chat=dict(), folder_id='{folder}'))",
    }.items():
        ids[name] = do(expression.format(**ids))
    files = attachments("in-note", "not-hers")
    ids["note"] = do(f"Notes.insert_new_note('ana', NoteForm(title='n', data=dict(files={files})))")
    meta = {"knowledge": attachments("in-model")}
    do(f"Models.insert_new_model(ModelForm(id='m', name='m', meta={meta}, params=dict()), 'ana')")
    for expression in [
        "Groups.add_users_to_group('{team}', ['ben'])",
        "Knowledges.add_file_to_knowledge_by_id('{base}', 'in-base', 'ana')",
        "Channels.add_file_to_channel_by_id('{channel}', 'in-channel', 'ana')",
        "Channels.add_file_to_channel_by_id('{dm}', 'in-dm', 'ana')",
        "Chats.insert_chat_files('chat', 'm', ['in-chat'], 'ana')",
        "Chats.insert_chat_files('filed', 'm', ['in-folder'], 'ana')",
        "Chats.update_chat_share_id_by_id('chat', 'link')",
        "AccessGrants.grant_access('knowledge', '{base}', 'user', 'dan', 'read')",
    ]:
        do(expression.format(**ids))
    return ids


# Each of these changes what somebody may read.
CHANGES = [
    "AccessGrants.grant_access('knowledge', '{base}', 'group', '{all}', 'read')",
    "AccessGrants.revoke_access('knowledge', '{base}', 'user', 'dan', 'read')",
    "Knowledges.add_file_to_knowledge_by_id('{other}', 'in-base', 'cleo')",
    "AccessGrants.grant_access('knowledge', '{other}', 'user', '*', 'read')",
    "Users.update_user_role_by_id('new', 'user')",
    "Knowledges.remove_file_from_knowledge_by_id('{other}', 'in-base')",
    "AccessGrants.set_access_grants('knowledge', '{other}', [dict(principal_type='user', principal_id='ben', "
    "permission='write'), dict(principal_type='anyone', principal_id='*', permission='read')])",
    "AccessGrants.grant_access('channel', '{channel}', 'group', '{team}', 'read')",
    "Channels.add_members_to_channel('{dm}', 'ana', ['cleo'])",
    "AccessGrants.grant_access('shared_chat', 'chat', 'user', 'dan', 'read')",
    "AccessGrants.grant_access('folder', '{top}', 'user', 'cleo', 'read')",
    "AccessGrants.grant_access('note', '{note}', 'user', '*', 'read')",
    "AccessGrants.grant_access('model', 'm', 'group', '{all}', 'read')",
    "Groups.add_users_to_group('{all}', ['dan'])",
    "Groups.remove_users_from_group('{team}', ['ben'])",
    "Channels.leave_channel('{dm}', 'cleo')",
    "Chats.update_chat_share_id_by_id('chat', None)",
    "Folders.update_folder_parent_id_by_id_and_user_id('{folder}', 'ana', None)",
    "Notes.update_note_by_id('{note}', NoteUpdateForm(data=dict(files=[])))",
    "Models.delete_model_by_id('m')",
    "Groups.delete_group_by_id('{all}')",
    "Users.update_user_role_by_id('root', 'user')",
    "Files.delete_file_by_id('own')",
    "Knowledges.delete_knowledge_by_id('{base}')",
    "Users.update_user_role_by_id('cleo', 'pending')",
    "Users.delete_user_by_id('dan')",
]


def test_each_user_reads_what_open_webui_allows_through_its_upgrades_and_changes(db, webui):
    webui(f"migrate('upgrade', '{TOO_OLD}')")
    webui("store([])")
    assert "parent_group_id" in run_recipe(db)
    assert db.sql("SELECT FROM pg_extension WHERE extname = 'chunk_clearance'") == []
    assert db.sql("SELECT FROM pg_roles WHERE rolname = 'assistant' OR rolbypassrls AND NOT rolsuper") == []

    webui(f"migrate('upgrade', '{OLDEST}')")
    assert "ERROR" not in run_recipe(db)
    webui("migrate('upgrade', 'head')")
    ids = furnish(webui)
    collections = [
        ids["base"],
        ids["other"],
        *(f"file-{f}" for f in FILES),
        *(f"user-memory-{u}" for u in USERS),
    ]
    assert webui(f"store({collections})") == len(collections)
    assistant = db.connect("assistant")

    def ours():
        found = {}
        for user, enabled in db.sql("SELECT id, enabled FROM cc_users"):
            found[user] = []
            if enabled:
                with assistant.acting(user):
                    found[user] = sorted(assistant.column("SELECT text FROM document_chunk"))
        return found

    before = ours()
    assert before == webui(f"allowed({collections})")
    assert before["ben"] == ["user-memory-ben"]
    with fails("28000"):
        assistant.sql("TABLE document_chunk")
    for change in CHANGES:
        webui(change.format(**ids))
        now = ours()
        assert now == webui(f"allowed({collections})"), change
        assert now != before, change
        before = now

    # Its migrations take away a column that the recipe uses, and bring it back.
    webui(f"migrate('downgrade', '{TOO_OLD}')")
    assert db.column("SELECT name FROM cc_declarations WHERE problem IS NOT NULL") == ["webui subgroups"]
    webui("migrate('upgrade', 'head')")
    assert ours() == before
    assert "ERROR" not in run_recipe(db)
    assert ours() == before
    assert db.column("SELECT code FROM cc_doctor() WHERE code <> 'unresolved_rows'") == []
