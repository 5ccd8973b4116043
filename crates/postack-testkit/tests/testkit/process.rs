use std::io::ErrorKind;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use postack_testkit::Process;

use crate::support::{is_alive, is_frozen, shell, wait};

#[tokio::test]
async fn output_and_exit_status_are_kept() {
    let mut process = Process::spawn(shell("echo out; echo err >&2; exit 3")).unwrap();
    assert_eq!(process.wait().await.unwrap().code(), Some(3));
    assert_eq!(process.log(), "out\nerr\n");
    assert!(!process.is_running());
    assert!(process.freeze().is_err());
    process.kill().await.unwrap();
    assert_eq!(process.terminate().await.unwrap().code(), Some(3));
}

#[tokio::test]
async fn a_frozen_process_thaws_and_terminates() {
    let mut process = Process::spawn(shell("exec sleep 600")).unwrap();
    let id = process.id().to_string();
    process.freeze().unwrap();
    wait("it freezes", || is_frozen(&id)).await;
    assert!(process.is_running());
    process.thaw().unwrap();
    wait("it thaws", || !is_frozen(&id)).await;
    process.freeze().unwrap();
    assert_eq!(process.terminate().await.unwrap().signal(), Some(15));
}

#[tokio::test]
async fn kill_takes_the_children_too() {
    let mut process = Process::spawn(shell("sleep 600 & echo $!; wait")).unwrap();
    wait("the child starts", || process.log().ends_with('\n')).await;
    process.kill().await.unwrap();
    assert!(!process.is_running());
    assert_eq!(process.wait().await.unwrap().signal(), Some(9));
    wait("the child ends", || !is_alive(process.log().trim())).await;
}

#[test]
fn a_missing_program_is_named() {
    let error = Process::spawn(Command::new("no-such-program")).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
    assert!(error.to_string().contains("no-such-program"), "{error}");
}
