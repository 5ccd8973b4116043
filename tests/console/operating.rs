//! Finding, reading and mending messages.

use postack_tests::prelude::*;

use crate::browser::{Browser, ENTER, serve};

const MARKUP: &str = "<img src=x onerror=window.ran=1></pre><script>window.ran=1</script>";
const DEAD: &str = "postack.inbox WHERE delivery = 'DEAD_LETTER'";

async fn refuse(_: &Transaction<'_>, _: &Message) -> Result<Verdict, HandlerError> {
    Err(HandlerError::new(format!("cannot {MARKUP}")))
}

async fn assert_inert(browser: &Browser, selector: &str, text: &str) {
    browser.sees(selector, text).await;
    assert_eq!(
        browser.eval("['ran' in window, document.images.length, document.scripts.length]").await,
        json!([false, 0, 1])
    );
}

#[tokio::test]
async fn behind_the_token_a_message_is_found_by_the_start_of_its_id_or_a_filter_and_read_exactly() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let arguments = ["producer", "--token", "a-token-of-some-length"];
    let (browser, (_relay, url), _consumer) =
        tokio::join!(Browser::start(), serve(&shop, &arguments), bank.consume(apply));
    let payload = r#"{"n":123456789012345678901234567890}"#;
    let postings = [("large", payload), ("refused", "reject")].map(|(id, it)| Posting::to("bank").id(id).payload(it));
    shop.producer().await.send_many(postings).await.unwrap();
    shop.assert_settled_once(&bank, 2).await;

    let page = browser.client.get(&url).header("accept", "text/html").send().await.unwrap();
    assert_eq!(page.status(), 401);
    let policy = page.headers()["content-security-policy"].to_str().unwrap();
    for rule in ["default-src 'none'", "script-src 'sha256-", "frame-ancestors 'none'", "require-trusted-types-for"] {
        assert!(policy.contains(rule) && !policy.contains("unsafe"), "{policy}");
    }
    browser.open(&url).await;
    browser.sees("h1", "asks for its token").await;
    browser.press(&format!("wrong{ENTER}")).await;
    browser.sees("p", "That is not the token.").await;
    browser.press(&format!("{}{ENTER}", arguments[2])).await;
    browser.sees("td", "to bank").await;
    let errors = browser.errors().await;
    assert!(!errors.is_empty() && errors.iter().all(|error| error.contains("status of 401")), "{errors:#?}");

    browser.press(&format!("/lar{ENTER}")).await;
    browser.sees("h1", "large").await;
    browser.sees("pre", "{\n  \"n\": 123456789012345678901234567890\n}").await;
    browser.click("Text").await;
    browser.sees("pre", payload).await;
    browser.click("Hex").await;
    browser.sees("pre", "000000  7b 22 6e 22 3a 31").await;
    for side in ["shop", "bank"] {
        browser.sees("td:nth-child(3)", side).await;
    }

    let listed = "[...document.querySelectorAll('td a')].map(it => it.innerText).sort().join()";
    browser.click("Messages").await;
    browser.until(&format!("{listed} == 'large,refused'")).await;
    browser.click_at("//option[. = 'rejected']").await;
    browser.click("Filter").await;
    browser.until(&format!("{listed} == 'refused'")).await;
    assert_eq!(browser.errors().await, [""; 0]);
    browser.reload().await;
    browser.sees("#participant", "shop").await;
    // A browser cannot send the token for the page itself.
    let errors = browser.errors().await;
    assert!(
        matches!(&errors[..], [page] if page.contains("/#/messages") && page.contains("status of 401")),
        "{errors:#?}"
    );
    browser.until(&format!("{listed} == 'refused'")).await;
    let state = browser.eval("[location.hash, document.querySelector('[name=status]').value]").await;
    assert_eq!(state, json!(["#/messages?status=rejected", "rejected"]));
    browser.press(&format!("/absent{ENTER}")).await;
    browser.sees("p", "No message has such an id").await;
    assert_eq!(browser.errors().await, [""; 0]);
}

#[tokio::test]
async fn dead_letters_and_issues_are_mended_on_the_record_and_their_markup_stays_text() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (browser, (producer, _relay)) = tokio::join!(Browser::start(), shop.produce());
    let broken = bank.consume_with(bank.config().max_attempts(1), refuse).await;
    let postings = [(MARKUP, "one"), ("a", "two"), ("b", "two"), ("spared", "other")];
    let postings = postings.map(|(id, kind)| Posting::to("bank").id(id).message_type(kind).payload(MARKUP));
    producer.send_many(postings).await.unwrap();
    bank.until_count(DEAD, 4).await;
    broken.shutdown().await;
    let (_mended, url) = serve(&bank, &["consumer", "--handler", "echo"]).await;
    world.wire().await.publish("POSTINGS.bank.shop", MARKUP).await;
    bank.until_count("postack.issues", 1).await;

    browser.open(&format!("{url}#/messages?status=dead-letter")).await;
    assert_inert(&browser, "td", &format!("cannot {MARKUP}")).await;
    browser.click(MARKUP).await;
    for place in ["h1", "pre", "dd"] {
        assert_inert(&browser, place, MARKUP).await;
    }
    browser.click("Redrive…").await;
    browser.sees("dialog", "Redrive 1 message?").await;
    browser.press(&format!("mended{ENTER}")).await;
    browser.sees("#notice", "1 redriven.").await;
    browser.sees("td", "in the console: mended").await;
    assert_eq!(shop.verdict(&producer, MARKUP).await, Verdict::ok(MARKUP));

    browser.open(&format!("{url}#/messages?type=two")).await;
    browser.click("Reject…").await;
    browser.sees("dialog", "Reject 2 messages?").await;
    browser.click("Back").await;
    browser.until("!document.querySelector('dialog')").await;
    assert_eq!(bank.count(DEAD).await, 3);
    browser.click("Reject…").await;
    browser.sees("dialog", "Reject 2 messages?").await;
    browser.press(&format!("hopeless{ENTER}")).await;
    browser.sees("#notice", "2 rejected.").await;
    assert_eq!(bank.rows(&format!("SELECT id FROM {DEAD}")).await, ["spared"]);
    browser.click("a").await;
    browser.sees("td", "in the console: hopeless").await;

    browser.click("Issues").await;
    browser.sees("h1", "Open issues").await;
    browser.tab_to("td a").await;
    browser.sees("h1", "Issue ").await;
    assert_inert(&browser, "pre", MARKUP).await;
    browser.click("Resolve…").await;
    browser.sees("dialog", "Resolve issue").await;
    browser.press(&format!("{MARKUP}{ENTER}")).await;
    assert_inert(&browser, "dd", &format!("in the console: {MARKUP}")).await;
    browser.click("Issues").await;
    browser.sees("p", "There are none.").await;
    assert_eq!(browser.errors().await, [""; 0]);
}
