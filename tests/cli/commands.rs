//! The `exec:` handler.

use std::{path::Path, process::Command};

use postack_tests::prelude::*;

async fn until_gone(pid: &str) {
    eventually("the process is gone", async || {
        let state = Command::new("ps").args(["-o", "stat=", "-p", pid.trim()]).output().unwrap().stdout;
        state.is_empty() || state.starts_with(b"Z")
    })
    .await;
}

/// Waits until commands have written this many process ids to `file`.
async fn pids_in(file: &Path, count: usize) -> Vec<String> {
    let read = || std::fs::read_to_string(file).unwrap_or_default();
    eventually("the commands run", async || read().matches('\n').count() >= count).await;
    read().lines().map(str::to_owned).collect()
}

#[tokio::test]
async fn a_commands_exit_code_is_the_verdict_and_its_error_output_the_cause() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let handler = r#"exec:cat; head -c 100000 /dev/zero | tr '\0' . >&2; echo " attempt $POSTING_ATTEMPT" >&2; exit $POSTING_TYPE"#;
    let arguments = ["consumer", "--max-attempts", "2", "--handler", handler];
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.spawn(&arguments));
    let payload = [0xff; 300_000];
    producer
        .send_many(["0", "65", "1"].map(|code| Posting::to("bank").id(code).message_type(code).payload(payload)))
        .await
        .unwrap();

    assert!(shop.verdict(&producer, "0").await == Verdict::ok(payload));
    assert!(shop.verdict(&producer, "65").await == Verdict::rejected(payload));
    let dead = "SELECT id, last_error LIKE '%exit status: 1%. attempt 2', length(last_error) < 1200 FROM postack.inbox WHERE delivery = 'DEAD_LETTER'";
    bank.until_rows(dead, &["1|t|t"]).await;
}

#[tokio::test]
async fn a_hostile_id_and_payload_reach_a_command_as_text() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let (shop, bank) = world.shop_and_bank().await;
    let handler = r#"exec:printf '%s|%s|%s|' "$POSTING_IDEMPOTENCY_KEY" "$POSTING_PEER" "$POSTING_METADATA"; cat"#;
    let arguments = ["consumer", "--handler", handler];
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.spawn(&arguments));
    let hostile = format!("'\"; touch {0}/a; $(touch {0}/b)", folder.path().display());
    producer.send(Posting::to("bank").id(&hostile).payload(&*hostile).metadata("k", "v")).await.unwrap();

    let answer = format!(r#"posting:shop:{hostile}|shop|{{"k":"v"}}|{hostile}"#);
    assert_eq!(shop.verdict(&producer, &hostile).await, Verdict::ok(answer));
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn a_command_holds_no_transaction_and_on_a_time_out_dies_with_its_children() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let (shop, bank) = world.shop_and_bank().await;
    let pid = folder.path().join("pid");
    let handler = format!("exec:sleep 600 & echo $! > {}; wait", pid.display());
    let arguments = ["consumer", "--max-attempts", "1", "--handler-timeout", "2s", "--handler", &handler];
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.spawn(&arguments));
    producer.send(Posting::to("bank")).await.unwrap();

    eventually("the command runs", async || std::fs::read_to_string(&pid).is_ok_and(|text| text.ends_with('\n'))).await;
    assert_eq!(
        bank.count("pg_stat_activity WHERE datname = current_database() AND state = 'idle in transaction'").await,
        0
    );
    bank.until_count("postack.inbox WHERE delivery = 'DEAD_LETTER' AND last_error LIKE '%timed out%'", 1).await;
    until_gone(&std::fs::read_to_string(&pid).unwrap()).await;
}

#[tokio::test]
async fn a_command_that_never_stops_talking_fails_with_the_cause() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let ((producer, _relay), _consumer) =
        tokio::join!(shop.produce(), bank.spawn(&["consumer", "--max-attempts", "1", "--handler", "exec:yes"]));
    producer.send(Posting::to("bank")).await.unwrap();
    bank.until_count("postack.inbox WHERE delivery = 'DEAD_LETTER' AND last_error LIKE '%too large%'", 1).await;
}

#[tokio::test]
async fn a_command_as_result_handler_hears_the_verdict_and_can_only_succeed_or_fail() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let (shop, bank) = world.shop_and_bank().await;
    let log = folder.path().join("log");
    let handler = format!(
        r#"exec:[ "$POSTING_ATTEMPT" = 1 ] && exit 65; echo "$POSTING_IDEMPOTENCY_KEY $POSTING_PEER $POSTING_VERDICT $(cat)" >> {}"#,
        log.display()
    );
    let arguments = ["producer", "--on-result", &handler];
    let (_relay, _consumer) = tokio::join!(shop.spawn(&arguments), bank.consume(apply));
    shop.run(&["post", "bank", "reject", "--id", "a"]).await.ok();

    shop.until_rows("SELECT result_handler, result_handler_attempts FROM postack.outbox", &["DONE|2"]).await;
    assert_eq!(std::fs::read_to_string(log).unwrap(), "result:shop:a bank REJECTED reject\n");
}

#[tokio::test]
async fn verdicts_wait_for_the_result_handler_until_it_is_retired() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let _consumer = bank.consume(apply).await;
    shop.spawn(&["producer", "--on-result", "echo"]).await.terminate().await.unwrap();
    for (id, arguments) in [("queued", &["producer"][..]), ("unqueued", &["producer", "--on-result", "none"])] {
        let mut relay = shop.spawn(arguments).await;
        shop.run(&["post", "bank", "--id", id, "--wait"]).await.ok();
        relay.terminate().await.unwrap();
    }
    assert_eq!(
        shop.rows("SELECT id, result_handler FROM postack.outbox ORDER BY id").await,
        ["queued|PENDING", "unqueued|"]
    );
}

#[tokio::test]
async fn a_command_is_done_when_it_exits_whatever_its_children_hold_open() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let ((shop, bank), pids) = (world.shop_and_bank().await, folder.path().join("pids"));
    // The second child leaves the process group, and so is not killed with it.
    let apart = "python3 -c 'import os, time; os.setsid(); print(os.getpid(), flush=True); time.sleep(60)'";
    let handler = format!("exec:sleep 600 & {apart} >{0} & until [ -s {0} ]; do sleep 0.1; done; cat", pids.display());
    let arguments = ["consumer", "--handler", &handler];
    let ((producer, _relay), _consumer) = tokio::join!(shop.produce(), bank.spawn(&arguments));
    producer.send(Posting::to("bank").id("a").payload(vec![b'x'; 200_000])).await.unwrap();

    assert!(shop.verdict(&producer, "a").await == Verdict::ok(vec![b'x'; 200_000]));
    Command::new("kill").args(pids_in(&pids, 1).await).status().unwrap();
}

#[tokio::test]
async fn commands_and_their_children_die_with_an_instance_that_is_killed() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let ((shop, bank), pids) = (world.shop_and_bank().await, folder.path().join("pids"));
    let handler = format!(r#"exec:[ "$POSTING_ID" = quick ] && exit; sleep 60 & echo $! >> {}; wait"#, pids.display());
    let arguments = ["consumer", "--handler", &handler];
    let ((producer, _relay), mut consumer) = tokio::join!(shop.produce(), bank.spawn(&arguments));
    producer.send_many(["a", "quick", "b", "c"].map(|id| Posting::to("bank").id(id))).await.unwrap();
    let (children, _) = tokio::join!(pids_in(&pids, 3), shop.verdict(&producer, "quick"));

    consumer.kill().await.unwrap();

    for child in children {
        until_gone(&child).await;
    }
}

#[tokio::test]
async fn commands_that_are_stopped_just_before_their_instance_cost_no_attempt() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let ((shop, bank), pids) = (world.shop_and_bank().await, folder.path().join("pids"));
    let handler =
        format!(r#"exec:[ "$POSTING_ID" = a ] && trap "exit 1" TERM; echo $$ >> {}; sleep 60 & wait"#, pids.display());
    let arguments = ["consumer", "--max-attempts", "1", "--handler", &handler];
    let ((producer, _relay), mut consumer) = tokio::join!(shop.produce(), bank.spawn(&arguments));
    producer.send_many(["a", "b"].map(|id| Posting::to("bank").id(id))).await.unwrap();

    let groups = pids_in(&pids, 2).await.into_iter().map(|pid| format!("-{pid}"));
    assert!(Command::new("kill").args(["-s", "TERM", "--"]).args(groups).status().unwrap().success());
    assert!(consumer.terminate().await.unwrap().success());

    assert_eq!(bank.rows("SELECT DISTINCT delivery, attempts FROM postack.inbox").await, ["PENDING|0"]);
}

/// Process 1 of a container inherits orphans in the same way as a subreaper does.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_orphans_that_fall_to_an_instance_are_reaped() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let ((shop, bank), pids) = (world.shop_and_bank().await, folder.path().join("pids"));
    let as_subreaper =
        "import ctypes, os, sys; ctypes.CDLL(None).prctl(36, 1, 0, 0, 0); os.execv(sys.argv[1], sys.argv[1:])";
    let mut command = Command::new("python3");
    command.args(["-c", as_subreaper]).arg(postack_tests::binary::path("postack-under-test")).envs(bank.variables());
    command.args(["consumer", "--handler", &format!("exec:sleep 60 & echo $! >> {}", pids.display())]);
    let ((producer, _relay), _consumer) = (shop.produce().await, postack_testkit::Process::spawn(command).unwrap());
    producer.send_many(["a", "b"].map(|id| Posting::to("bank").id(id))).await.unwrap();

    for orphan in pids_in(&pids, 2).await {
        eventually("not even a zombie is left", async || !Path::new("/proc").join(&orphan).exists()).await;
    }
}
