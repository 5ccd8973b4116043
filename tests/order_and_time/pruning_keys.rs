//! A settled posting's row is what tells an instance that its key is free.

use postack::{Action, Filter};
use postack_tests::prelude::*;

use crate::in_millis;

#[tokio::test]
async fn prune_spares_a_settled_posting_until_it_has_passed_its_key_on() {
    let world = World::new().await;
    let Pair { shop, bank, producer, relay, consumer: _consumer } = world.pair().await;
    let keyed = |id| Posting::to("bank").key("k").id(id);
    producer.send_many([keyed("first").not_before(in_millis(3_600_000)), keyed("second")]).await.unwrap();
    let turns = "SELECT id, step, turn FROM postack.sent ORDER BY id";
    shop.until_rows(turns, &["first|PUBLISH|HELD", "second|TURN|WAITING"]).await;

    // With no instance running, nobody acts on the mark that the cancel leaves.
    relay.shutdown().await;
    let (admin, first) = (shop.admin().await, Filter::all().id("first".parse().unwrap()));
    assert_eq!(admin.act(Action::Cancel, &first, "").await.unwrap(), 1);
    for filter in [&Filter::all(), &first] {
        assert_eq!(admin.count_prunable(filter).await.unwrap(), 0);
        assert_eq!(admin.prune(filter).await.unwrap(), 0);
    }
    assert_eq!(shop.rows(turns).await, ["first|DONE|PASSED", "second|TURN|WAITING"]);

    let (producer, _relay) = shop.produce().await;
    assert!(shop.verdict(&producer, "second").await.is_ok());
    assert_eq!(bank.rows("SELECT id FROM effects").await, ["second"]);
    assert_eq!(admin.prune(&first).await.unwrap(), 1);
}
