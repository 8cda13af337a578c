//! Which copy of an LSP is kept, and for how long.

use tte_proto::isis::packet::{Codec, Lsp};
use tte_proto::isis::{Capture, Database, Rejection, frame};

use crate::build::*;

fn copy(sequence: u32, lifetime: u16) -> Lsp {
    with_entry(lsp(node(1), Vec::new()), |entry| (entry.sequence, entry.lifetime) = (sequence, lifetime))
}

#[test]
fn an_older_copy_is_refused_and_a_repeated_one_changes_nothing() {
    let mut database = Database::new(9);
    database.insert(copy(5, 100), 27, at(0)).unwrap();
    let revision = database.revision();
    assert_eq!(database.insert(copy(4, 100), 27, at(1)), Err(Rejection::OutOfDate));
    assert_eq!(database.insert(copy(5, 90), 27, at(1)), Ok(()));
    assert_eq!(database.revision(), revision);
}

#[test]
fn an_lsp_ages_out_and_a_purge_is_remembered_for_a_minute() {
    let mut database = Database::new(9);
    database.insert(copy(5, 100), 27, at(0)).unwrap();
    database.age(at(99));
    assert_eq!(database.range(..).map(|stored| stored.entry(at(99)).lifetime).collect::<Vec<_>>(), [1]);
    database.age(at(100));
    assert!(database.is_empty());

    database.insert(copy(6, 100), 27, at(100)).unwrap();
    database.insert(copy(6, 0), 27, at(110)).unwrap();
    database.age(at(169));
    assert_eq!(database.insert(copy(6, 50), 27, at(169)), Err(Rejection::OutOfDate));
    database.age(at(170));
    assert!(database.is_empty());
}

#[test]
fn a_full_database_refuses_new_lsps_and_still_takes_updates() {
    let mut database = Database::new(1);
    database.insert(copy(1, 100), 27, at(0)).unwrap();
    assert_eq!(database.insert(lsp(node(2), Vec::new()), 27, at(0)), Err(Rejection::DatabaseFull));
    assert_eq!(database.insert(copy(2, 100), 1492, at(0)), Ok(()));
    assert_eq!(database.insert(copy(3, 100), 1493, at(0)), Err(Rejection::DatabaseFull));
}

#[test]
fn in_a_capture_a_purge_outweighs_an_older_copy_that_follows_it() {
    const ETHERNET: u32 = 1;
    let mut capture = Capture::new(Codec::default(), 9);
    let mut add = |lsp| capture.add(ETHERNET, &frame::ethernet([2; 6], &bytes(lsp)));
    assert_eq!(
        [copy(5, 0), copy(5, 100), copy(6, 100)].map(&mut add),
        [Ok(()), Err(Rejection::OutOfDate), Ok(())]
    );
}
