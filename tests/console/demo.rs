//! What a newcomer sees after `postack demo --keep`.

use postack_testkit::Process;
use postack_tests::{LIMIT, binary};

use crate::browser::{Browser, logged_after};

#[tokio::test]
async fn the_demos_console_shows_an_overview_and_leads_by_keyboard_to_why_a_payment_was_rejected() {
    let mut demo = Process::spawn(binary::command(&["demo", "--keep"])).unwrap();
    let browser = Browser::start().await;
    // The demo gives up by itself after two minutes.
    let is_over = async || demo.log().contains("until Ctrl-C") || !demo.is_running();
    postack_testkit::eventually("the demo's end", 6 * LIMIT, is_over).await.unwrap();

    browser.open(&logged_after(&demo, "The shop's console: ").await).await;
    browser.sees("#participant", "shop").await;
    browser.sees("td", "to bank").await;
    browser.sees("td", "producer").await;
    // Verdicts, their time, and rejections.
    browser
        .until("[...document.querySelectorAll('svg path.outbox')].filter(it => it.getBBox().y < 130).length >= 3")
        .await;

    browser.click("1 day").await;
    browser.until("document.querySelector('svg').ariaLabel.includes('over 1 day')").await;

    browser.press("/").await;
    browser.until("document.activeElement.matches('#search input')").await;
    browser.tab_to("nav a[href$='status=rejected']").await;
    browser.sees("td", "REJECTED").await;
    browser.tab_to("td a").await;
    browser.sees("h1", "REJECTED").await;
    browser.sees("pre", "insufficient funds").await;

    browser.open(&logged_after(&demo, "The bank's console: ").await).await;
    browser.sees("td", "from shop").await;
    browser.sees("td a.bad", "1").await;
    browser.click("Dead letters").await;
    browser.sees("td", "there is no account 404").await;
    assert_eq!(browser.errors().await, [""; 0]);
    assert!(demo.terminate().await.unwrap().success(), "{}", demo.log());
}
