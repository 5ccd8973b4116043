//! `postack pause`, `resume` and `limit`.

use postack_tests::prelude::*;

fn without_times(mut list: Value) -> Value {
    list.as_array_mut()
        .unwrap()
        .iter_mut()
        .for_each(|it| assert!(it.as_object_mut().unwrap().remove("since").is_some()));
    list
}

#[tokio::test]
async fn limits_and_pauses_are_set_listed_shown_by_status_and_ended() {
    let world = World::new().await;
    let bank = world.party("bank").await;
    let run = async |line: &str| bank.run(&line.split(' ').collect::<Vec<_>>()).await;
    run("migrate").await.ok();
    without_restarts(&bank).await;
    assert_eq!(run("limit").await.ok(), "There is no limit.\n");
    run("limit --type mail --at-once 9").await.ok();
    run("limit --type mail --rate 90/m").await.ok();
    run("limit --peer shop --at-once 4").await.ok();
    run("pause --side inbox --peer shop").await.ok();
    let status = run("status --json").await.json();
    let limits = json!([
        {"peer": null, "type": "mail", "at_once": null, "rate": "90/m"},
        {"peer": "shop", "type": null, "at_once": 4, "rate": null},
    ]);
    assert_eq!(without_times(status["limits"].clone()), limits);
    assert_eq!(without_times(status["pauses"].clone()), json!([{"side": "inbox", "peer": "shop", "type": null}]));
    let text = run("status").await.ok();
    assert!(text.contains("PAUSED") && text.contains("90/m"), "{text}");

    for (line, why) in [
        ("limit --at-once 0", "or pause instead"),
        ("limit --at-once -2", "is -2: use 1 to"),
        ("limit --at-once few", "whole number"),
        ("limit --rate -1/s", "is -1: use 1 to"),
        ("limit --rate 10", "/s, /m or /h"),
        ("limit --clear", "no limit has exactly"),
    ] {
        run(line).await.fails_with(why);
    }
    assert!(run("resume --peer shop --type mail").await.ok().contains("still hold"));
    assert_eq!(run("resume --json").await.json(), json!({"count": 1, "pauses": []}));
    run("limit --type mail --clear").await.ok();
    assert_eq!(without_times(run("limit --json").await.json()), json!([limits[1]]));
}
