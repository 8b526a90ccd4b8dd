"""A small application with its own users, teams, folders, files and grants, and what its tables allow."""

TABLES = """
    CREATE TABLE people (id text PRIMARY KEY, active boolean DEFAULT true, bio text);
    CREATE TABLE teams (id text PRIMARY KEY, parent text);
    CREATE TABLE team_members (team text, person text);
    CREATE TABLE folders (id text PRIMARY KEY, parent text);
    CREATE TABLE files (id text PRIMARY KEY, folder text, owner text);
    CREATE TABLE shortcuts (file text, folder text);
    CREATE TABLE grants (
        resource text, principal text, level text DEFAULT 'viewer', effect text DEFAULT 'allow');
    CREATE TABLE chunks (document_id text);
    INSERT INTO chunks SELECT 'f' || n FROM generate_series(1, 6) n;
    SELECT cc_protect('chunks');
"""

DECLARATIONS = """
    SELECT cc_declare_users('people', 'id', enabled => 'active', name => 'people');
    SELECT cc_declare_groups('teams', 'id', name => 'teams');
    SELECT cc_declare_members('teams', $$'group:' || parent$$, $$'group:' || id$$, name => 'nesting');
    SELECT cc_declare_members('team_members', $$'group:' || team$$, $$'user:' || person$$, name => 'members');
    SELECT cc_declare_collections('folders', 'id', parent => 'parent', name => 'folders');
    SELECT cc_declare_documents('files', 'id', 'folder', owner => 'owner', name => 'files');
    SELECT cc_declare_links('shortcuts', 'file', 'folder', name => 'shortcuts');
    SELECT cc_declare_entries('grants', 'resource', 'principal', 'level',
                              ace_type => 'effect', name => 'grants');
"""

ROWS = """
    INSERT INTO people VALUES ('ana'), ('ben'), ('cleo');
    INSERT INTO teams VALUES ('sales');
    INSERT INTO team_members VALUES ('sales', 'ben');
    INSERT INTO folders VALUES ('wiki'), ('deals');
    INSERT INTO files VALUES ('f1', 'wiki'), ('f2', 'wiki'), ('f3', 'deals');
    INSERT INTO grants VALUES ('collection:deals', 'group:sales'), ('document:f1', 'user:ana');
"""

AT_FIRST = {"ana": {"f1"}, "ben": {"f3"}}


def readers(db):
    """The chunks that each user reads, leaving out those who read none."""
    found = {}
    for user in db.column("SELECT id FROM cc_users WHERE enabled"):
        with db.acting(user) as c:
            found[user] = set(c.column("SELECT document_id FROM chunks"))
    return {user: documents for user, documents in found.items() if documents}


def findings(db):
    return db.sql("SELECT code, object FROM cc_doctor() WHERE code LIKE 'declaration%%' OR code = 'refused'")


def allowed(db):
    """The same as `readers`, from the tables alone. It knows only allows, and no cycles of folders."""
    teams, folders = dict(db.sql("TABLE teams")), dict(db.sql("TABLE folders"))
    members, shortcuts = db.sql("TABLE team_members"), db.sql("TABLE shortcuts")
    grants, files = db.sql("SELECT resource, principal FROM grants"), db.sql("TABLE files")

    def path(folder):
        if folder not in folders:
            return None
        above = [] if folders[folder] is None else path(folders[folder])
        return None if above is None else [f"collection:{folder}", *above]

    found = {}
    for user in db.column("SELECT id FROM people WHERE active"):
        principals = {"tenant", f"user:{user}"}
        for team in (team for team, person in members if person == user):
            while team in teams and f"group:{team}" not in principals:
                principals.add(f"group:{team}")
                team = teams[team]
        granted = {resource for resource, principal in grants if principal in principals}
        for file, home, owner in files:
            if path(home):
                linked = [step for to, folder in shortcuts if to == file for step in path(folder) or []]
                if owner == user or granted & {f"document:{file}", *path(home), *linked}:
                    found.setdefault(user, set()).add(file)
    return found
