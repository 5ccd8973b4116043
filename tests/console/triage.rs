//! Acting on exactly the messages that a person means.

use postack_tests::prelude::*;

use crate::browser::{Browser, ENTER, serve};

const DEAD: &str = "postack.inbox WHERE delivery = 'DEAD_LETTER'";

/// Defers, or fails with the payload as its error.
async fn obey(_: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    match posting.payload() {
        b"defer" => Ok(Verdict::defer()),
        error => Err(HandlerError::new(String::from_utf8_lossy(error).into_owned())),
    }
}

fn to_bank(id: &str, payload: &str) -> Posting {
    Posting::to("bank").id(id).payload(payload.to_owned())
}

#[tokio::test]
async fn an_action_touches_only_what_was_counted_or_chosen_or_has_the_cause() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (browser, (producer, _relay), (_console, url), _consumer) = tokio::join!(
        Browser::start(),
        shop.produce(),
        serve(&bank, &["producer"]),
        bank.consume_with(bank.config().max_attempts(1), obey)
    );
    let rejected = "SELECT id FROM postack.inbox WHERE processing = 'REJECTED' ORDER BY id";
    producer.send_many(["a", "b"].map(|id| to_bank(id, "no funds"))).await.unwrap();
    bank.until_count(DEAD, 2).await;

    browser.open(&format!("{url}#/messages?status=dead-letter")).await;
    browser.click("Reject…").await;
    browser.sees("dialog", "Reject 2 messages?").await;
    let late = (0..20).map(|n| to_bank(&format!("late-{n}"), if n < 3 { "no account" } else { "no funds" }));
    producer.send_many(late).await.unwrap();
    bank.until_count(DEAD, 22).await;
    browser.click("Reject").await;
    browser.sees("#notice", "rejected.").await;
    assert_eq!(bank.rows(rejected).await, ["a", "b"]);

    for id in ["late-7", "late-8", "late-9", "late-8"] {
        browser.choose(id).await;
    }
    browser.confirm("Reject", "Reject 2 messages?").await;
    bank.until_rows(rejected, &["a", "b", "late-7", "late-9"]).await;

    browser.click("Failures").await;
    browser.sees("h2", "15 dead letters").await;
    browser.click_at("//section[contains(., 'no account')]//button[. = 'Redrive…']").await;
    browser.sees("dialog", "Redrive 3 messages?").await;
    browser.click("Redrive").await;
    browser.sees("#notice", "3 redriven.").await;
    assert_eq!(browser.errors().await, [""; 0]);
}

#[tokio::test]
async fn postings_are_retried_answered_recalled_forced_paused_limited_and_reconciled() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (browser, (_relay, at_shop), (_console, at_bank), _consumer) = tokio::join!(
        Browser::start(),
        serve(&shop, &["producer"]),
        serve(&bank, &["producer"]),
        bank.consume_with(bank.config().retry_base(Duration::from_secs(300)), obey)
    );
    let producer = shop.producer().await;
    let postings = [to_bank("later", "defer"), to_bank("failing", "no funds"), Posting::to("bnak").id("typo")];
    producer.send_many(postings).await.unwrap();

    bank.until_count("postack.inbox WHERE delivery IN ('DEFERRED', 'FAILED')", 2).await;
    browser.open(&format!("{at_bank}#/message?id=later")).await;
    browser.click("Answer…").await;
    browser.click_at("//option[. = 'REJECTED']").await;
    browser.click_at("//textarea").await;
    browser.press("too late").await;
    browser.click("Answer").await;
    assert_eq!(shop.verdict(&producer, "later").await, Verdict::rejected("too late"));

    browser.click("Failures").await;
    browser.confirm("Retry now", "Retry now 1 message?").await;
    bank.until_count("postack.inbox WHERE id = 'failing' AND attempts >= 2", 1).await;

    browser.click("Flow").await;
    browser.click_at("//input[@name = 'rate']").await;
    browser.press("5/s").await;
    browser.confirm("Set limit", "5/s").await;
    browser.sees("td", "5/s").await;
    browser.confirm("Clear", "Clear the limit").await;
    browser.sees("p", "Nothing is limited.").await;
    browser.click_at("//option[. = 'inbox']").await;
    browser.confirm("Pause", "Pause handling").await;
    browser.confirm("Resume", "End 1 pause?").await;
    browser.sees("p", "Nothing is paused.").await;

    browser.open(&format!("{at_shop}#/message?id=failing")).await;
    browser.confirm("Recall", "Recall 1 message?").await;
    shop.until_count("postack.outbox WHERE reason = 'recalled'", 1).await;

    browser.open(&format!("{at_shop}#/message?id=typo")).await;
    browser.sees("h1", "typo").await;
    browser.confirm("Reject by force", "may have handled a posting already, or may yet").await;
    // The question stays open until the risk is accepted.
    browser.click_at("//dialog//input[@type = 'checkbox']").await;
    browser.click("Reject by force").await;
    shop.until_count("postack.outbox WHERE reason = 'forced'", 1).await;

    browser.click("Reconcile").await;
    browser.click_at("//form[@aria-label = 'Compare']//input[@name = 'peer']").await;
    browser.press(&format!("bank{ENTER}")).await;
    browser.sees("h2", "Both sides agree").await;
    assert_eq!(browser.errors().await, [""; 0]);
}

#[tokio::test]
async fn a_list_refreshes_by_itself_and_keeps_what_is_chosen_typed_focused_and_scrolled_to() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let (browser, (_relay, url)) = tokio::join!(Browser::start(), serve(&shop, &["producer"]));
    let producer = shop.producer().await;
    let scheduled =
        |id: String| to_bank(&id, "").not_before(std::time::SystemTime::now() + Duration::from_secs(86_400));
    producer.send(scheduled("chosen".into())).await.unwrap();
    producer.send_many((0..30).map(|n| scheduled(format!("old-{n}")))).await.unwrap();

    browser.open(&format!("{url}#/messages")).await;
    browser.choose("chosen").await;
    browser.click_at("//input[@name = 'type']").await;
    browser.press("half typ").await;
    browser.eval("scrollTo(0, 40)").await;
    // These push the chosen row off the page.
    producer.send_many((0..50).map(|n| scheduled(format!("new-{n}")))).await.unwrap();
    browser.sees("td", "new-0").await;

    let ticked = "[...document.querySelectorAll('td :checked')].map(it => it.ariaLabel)";
    let state = browser.eval(&format!("[{ticked}, document.activeElement.value, scrollY]")).await;
    assert_eq!(state, json!([["Choose chosen"], "half typ", 40]));
    browser.confirm("Cancel", "Cancel 1 message?").await;
    shop.until_rows("SELECT id FROM postack.outbox WHERE reason = 'cancelled'", &["chosen"]).await;
    assert_eq!(browser.errors().await, [""; 0]);
}

#[tokio::test]
async fn the_read_only_token_is_offered_no_action() {
    let world = World::new().await;
    let shop = world.party("shop").await;
    let arguments = ["producer", "--token", "may-do-all", "--read-token", "may-only-look"];
    let (browser, (_relay, url)) = tokio::join!(Browser::start(), serve(&shop, &arguments));
    shop.run(&["pause"]).await.ok();
    shop.producer().await.send(to_bank("held", "")).await.unwrap();

    let controls = "[...document.querySelectorAll('main :is(button, [type=checkbox])')]";
    let is_offered = format!("{controls}.some(it => !it.matches('.tabs *') && it.innerText != 'Filter')");
    let views = [("messages", "Messages"), ("message?id=held", "held"), ("flow", "Pauses"), ("reconcile", "Reconcile")];
    browser.open(&url).await;
    for (token, may_act) in [("may-do-all", true), ("may-only-look", false)] {
        browser.sees("h1", "asks for its token").await;
        browser.press(&format!("{token}{ENTER}")).await;
        browser.until("!document.querySelector('[type=password]')").await;
        for (view, title) in views {
            browser.open(&format!("{url}#/{view}")).await;
            browser.sees("h1", title).await;
            assert_eq!(browser.eval(&is_offered).await, may_act, "{view} with {token}");
        }
        browser.click("Sign out").await;
    }
}
