//! Reading why a message waits.

use postack_tests::prelude::*;

use crate::browser::{Browser, ENTER, serve};

const TRACE: &str = r#"Traceback (most recent call last):
  File "/srv/bank/.venv/lib/python3.12/site-packages/sqlalchemy/engine/default_execution_context.py", line 941, in do_execute
    cursor.execute(statement, parameters)
  File "/srv/bank/handlers/charge.py", line 12, in charge
    account = accounts[order["account"]]
              ~~~~~~~~^^^^^^^^^^^^^^^^^^
KeyError: 'account 404'"#;

async fn crash_or_defer(_: &Transaction<'_>, posting: &Message) -> Result<Verdict, HandlerError> {
    if posting.id().as_str() == "later" { Ok(Verdict::defer()) } else { Err(HandlerError::new(TRACE)) }
}

#[tokio::test]
async fn the_producers_console_names_the_cause_and_remedy_of_five_stuck_postings() {
    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (browser, (_relay, url), _consumer) = tokio::join!(
        Browser::start(),
        serve(&shop, &["producer"]),
        bank.consume_with(bank.config().max_attempts(1), crash_or_defer)
    );
    browser.open(&url).await;
    browser.sees("section:first-of-type", "Nothing is wrong now").await;

    shop.run(&["pause", "--type", "refund"]).await.ok();
    let producer = shop.producer().await;
    let to_bank = |id| Posting::to("bank").id(id);
    producer.send(to_bank("dead").key("k")).await.unwrap();
    let others = [to_bank("refund").message_type("refund"), to_bank("later"), Posting::to("bnak").id("typo")];
    producer.send_many(others).await.unwrap();
    producer.send(to_bank("held").key("k")).await.unwrap();
    browser.sees("section:first-of-type", "It is a dead letter at bank").await;

    for (id, code) in [
        ("dead", "dead_at_consumer"),
        ("refund", "paused"),
        ("later", "deferred"),
        ("typo", "no_consumer"),
        ("held", "behind_key"),
    ] {
        browser.press(&format!("/{id}{ENTER}")).await;
        browser.sees("h1", id).await;
        browser.sees("h1 + section code", code).await;
        let words = format!("SELECT ARRAY[sentence, replace(remedy, '`', '')] FROM postack.why('{id}')");
        let shown = browser.eval("[...document.querySelectorAll('h1 + section p')].map(it => it.textContent)").await;
        assert_eq!(shown, json!(shop.scalar::<Vec<String>>(&words).await));
    }
    browser.click("dead").await;
    browser.sees("h1", "dead").await;

    browser.click("Messages").await;
    for words in ["KeyError: 'account 404'", "At bank, mend the cause", "no_consumer", "It is paused at shop."] {
        browser.sees("td", words).await;
    }
    assert_eq!(browser.errors().await, [""; 0]);
}

#[tokio::test]
async fn a_stack_trace_fits_a_desktop_and_a_phone_and_no_text_is_reordered() {
    const CONTROLS: &str = "\u{61c}\u{200e}\u{200f}\u{202a}\u{202e}\u{2066}\u{2069}";
    const SPELT: &str = r"\u061c\u200e\u200f\u202a\u202e\u2066\u2069";
    /// Short words that are broken across lines, and long texts that are squeezed.
    const CRAMPED: &str = "[...document.querySelectorAll('td > div')].filter(cell => {
        if (cell.querySelector('.prose')) return cell.offsetWidth < 250;
        const [texts, range] = [document.createTreeWalker(cell, NodeFilter.SHOW_TEXT), new Range()];
        while (texts.nextNode()) {
            range.selectNode(texts.currentNode);
            if (texts.currentNode.length < 16 && range.getClientRects().length > 1) return true;
        }
    }).map(cell => cell.innerText)";

    let world = World::new().await;
    let (shop, bank) = world.shop_and_bank().await;
    let (browser, (producer, _relay), (_console, url), _consumer) = tokio::join!(
        Browser::start(),
        shop.produce(),
        serve(&bank, &["producer"]),
        bank.consume_with(bank.config().max_attempts(1), crash_or_defer)
    );
    let disguised = Posting::to("bank").id(format!("gnp{CONTROLS}.exe")).key(CONTROLS).metadata("name", CONTROLS);
    let long = Posting::to("bank").id("x".repeat(100)).message_type("charge");
    producer.send_many([disguised.payload(CONTROLS), long]).await.unwrap();
    bank.until_count("postack.inbox WHERE delivery = 'DEAD_LETTER'", 2).await;

    let message = format!("message?id=gnp{CONTROLS}.exe");
    let filtered = format!("messages?key={CONTROLS}");
    let is_reordered = format!("/[{SPELT}]/.test(document.title + document.body.outerHTML)");
    for width in [1200, 390] {
        browser.set_width(width).await;
        for (view, title) in [
            ("", "Overview"),
            ("messages", "Messages"),
            (&message, SPELT),
            (&filtered, "Messages"),
            ("failures", "Failures"),
        ] {
            browser.open(&format!("{url}#/{view}")).await;
            browser.sees("h1", title).await;
            browser.sees(".prose", "KeyError: 'account 404'").await;
            let overflows = "document.documentElement.scrollWidth > innerWidth";
            let found = browser.eval(&format!("[{overflows}, {CRAMPED}, {is_reordered}]")).await;
            assert_eq!(found, json!([false, [], false]), "{view:?} at {width} px");
        }
    }
    assert_eq!(browser.errors().await, [""; 0]);
}
