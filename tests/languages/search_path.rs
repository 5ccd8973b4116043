//! The functions that run with their owner's rights resolve no name through the caller's `search_path`.

use postack_tests::prelude::*;

use crate::Pulling;

/// Look-alikes of what the functions use, which raise `PT001` when they run. A type in the temporary schema comes first
/// unless the path names that schema.
const LOOK_ALIKES: &str = "
    CREATE FUNCTION mine.trap() RETURNS BOOLEAN LANGUAGE plpgsql
    AS $$ BEGIN RAISE EXCEPTION 'the caller''s code ran as %', current_user USING ERRCODE = 'PT001'; END $$;
    CREATE FUNCTION mine.clock_timestamp() RETURNS TIMESTAMPTZ LANGUAGE sql AS 'SELECT now() WHERE mine.trap()';
    CREATE FUNCTION mine.statement_timestamp() RETURNS TIMESTAMPTZ LANGUAGE sql AS 'SELECT now() WHERE mine.trap()';
    CREATE FUNCTION mine.equal(TEXT, TEXT) RETURNS BOOLEAN LANGUAGE sql AS 'SELECT mine.trap()';
    CREATE OPERATOR mine.= (LEFTARG = TEXT, RIGHTARG = TEXT, FUNCTION = mine.equal);
    CREATE DOMAIN pg_temp.timestamptz AS pg_catalog.timestamptz CHECK (mine.trap());
    SET search_path = mine, pg_catalog";

#[tokio::test]
async fn a_callers_look_alikes_never_run_with_the_owners_rights() {
    let it = Pulling::start(&["--lease", "10m"]).await;
    let bank = &it.bank;
    for id in ["a", "b", "c", "d"] {
        it.deliver(id).await;
    }
    bank.execute(
        "CREATE ROLE caller;
         CREATE SCHEMA mine AUTHORIZATION caller;
         GRANT USAGE ON SCHEMA postack TO caller;
         GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA postack TO caller;
         SET ROLE caller",
    )
    .await;
    bank.execute(LOOK_ALIKES).await;
    for own_use in ["clock_timestamp()", "statement_timestamp()", "'a'::TEXT = 'b'::TEXT", "now()::TIMESTAMPTZ"] {
        assert_eq!(bank.refusal(&format!("SELECT {own_use}")).await, "PT001", "{own_use} has no look-alike");
    }

    for (call, expected) in [
        ("postack.post('shop', 'x'::BYTEA, 'bytes')", "bytes"),
        ("postack.post('shop', 'x'::TEXT, 'text')", "text"),
        ("postack.post('shop', '1'::JSONB, 'json', key => 'k')", "json"),
        ("postack.cancel('text')", "t"),
        ("postack.renew(receipt) > now(), postack.settle(receipt, true, 'x'::BYTEA) FROM postack.take()", "t|OK"),
        ("postack.settle(receipt, true, 'x'::TEXT) FROM postack.take()", "OK"),
        ("postack.settle(receipt, false, '1'::JSONB) FROM postack.take()", "REJECTED"),
        ("postack.fail(receipt, 'x') FROM postack.take()", "FAILED"),
    ] {
        assert_eq!(bank.rows(&format!("SELECT {call}")).await, [expected], "{call}");
    }
}

#[tokio::test]
async fn every_function_with_its_owners_rights_fixes_its_search_path() {
    let shop = World::new().await.party("shop").await;
    shop.admin().await;
    let definers = "pg_proc WHERE pronamespace = 'postack'::REGNAMESPACE AND prosecdef";
    let names = shop.rows(&format!("SELECT proname FROM {definers}")).await;
    for name in ["post", "cancel", "take", "renew", "settle", "fail"] {
        assert!(names.iter().any(|found| found == name), "{name} is not among {names:?}");
    }
    let is_fixed = "coalesce('search_path=pg_catalog, pg_temp' = ANY (proconfig), false)";
    assert_eq!(shop.rows(&format!("SELECT oid::REGPROCEDURE FROM {definers} AND NOT {is_fixed}")).await, [""; 0]);
}
