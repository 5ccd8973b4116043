use std::io::ErrorKind;
use std::time::Duration;

use postack_testkit::eventually;

use crate::support::LIMIT;

#[tokio::test]
async fn eventually_stops_at_the_first_success() {
    let mut checks = 0;
    let third_time = async || {
        checks += 1;
        checks == 3
    };
    eventually("the third check", LIMIT, third_time).await.unwrap();
    assert_eq!(checks, 3);
}

#[tokio::test]
async fn eventually_names_what_it_gave_up_on_even_if_the_check_hangs() {
    let error = eventually("pigs fly", Duration::from_millis(30), std::future::pending).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert!(error.to_string().contains("pigs fly"), "{error}");
}
