"""GRANT and REVOKE may name a function with no arguments, although it has overloads for ids."""

from harness import Database, fails


def test_a_bare_name_means_the_function_itself(db: Database) -> None:
    db.operator.sql("SELECT cc_create_user('7')")
    db.sql("REVOKE EXECUTE ON FUNCTION cc_act_as FROM PUBLIC")
    for user in ("'7'", "7"):
        with fails("42501", "permission denied for function"), db.app.transaction() as c:
            c.sql(f"SELECT cc_act_as({user})")
    db.sql("GRANT EXECUTE ON FUNCTION cc_act_as TO app")
    with db.acting("7"):
        pass


def test_a_users_own_overload_keeps_the_name_ambiguous(db: Database) -> None:
    db.sql("CREATE FUNCTION cc_act_as(point) RETURNS int RETURN 1")
    with fails("42725"):
        db.sql("GRANT EXECUTE ON FUNCTION cc_act_as TO app")
