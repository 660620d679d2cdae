//! Two units of work edit, query, passivate and commit in a random order.
//!
//! An edit appends a token to a cell, so one that is overwritten is missed at the end.

use envelope_orm::{Conflict, Consistency, Resolution, Value};
use fastrand::Rng;

use crate::support::*;

on_every_engine!(every_edit_is_stored_pending_or_named_in_a_conflict);

#[entity]
#[derive(Debug)]
struct Plain {
    #[id]
    id: i32,
    a: String,
    b: String,
}

#[entity]
#[derive(Debug)]
struct Versioned {
    #[id]
    id: i32,
    a: String,
    b: String,
    #[version]
    version: i32,
}

/// Rows 0 and 1 are `Plain`, and 2 and 3 `Versioned`.
async fn cell(uow: &mut UnitOfWork, row: i32, second: bool) -> &mut String {
    if row < 2 {
        let handle = found::<Plain>(uow, row).await;
        let entity = &mut uow[handle];
        return if second { &mut entity.b } else { &mut entity.a };
    }
    let handle = found::<Versioned>(uow, row).await;
    let entity = &mut uow[handle];
    if second { &mut entity.b } else { &mut entity.a }
}

struct Side {
    uow: UnitOfWork,
    pending: Vec<(i32, bool, String)>,
}

impl Side {
    /// Gives up the edits that the conflicts name, and no others.
    fn concede(&mut self, conflicts: &[Conflict]) {
        let names = |conflict: &Conflict, token: &str| {
            conflict
                .attributes
                .iter()
                .any(|attribute| matches!(&attribute.ours, Value::Text(ours) if ours.contains(token)))
        };
        self.pending.retain(|(.., token)| !conflicts.iter().any(|conflict| names(conflict, token)));
        self.uow.resolve_all(Resolution::Theirs).unwrap();
    }

    fn expect_conflict(&mut self, error: &envelope_orm::Error) {
        assert_eq!(error.kind(), ErrorKind::Conflict, "{error}");
        self.concede(error.conflicts());
    }
}

async fn every_edit_is_stored_pending_or_named_in_a_conflict(t: TestDb) {
    let db = t.create_with(model![Plain, Versioned], "INSERT INTO plain VALUES (0, '', ''), (1, '', ''); INSERT INTO versioned VALUES (2, '', '', 0), (3, '', '', 0)").await;
    let (mut stored_in_all, mut conceded_in_all) = (0, 0);
    for seed in 0..40 {
        t.execute("UPDATE plain SET a = '', b = ''; UPDATE versioned SET a = '', b = ''").await;
        let mut rng = Rng::with_seed(seed);
        let mut sides = [0, 1].map(|_| Side { uow: db.unit_of_work(), pending: Vec::new() });
        for side in &mut sides {
            let policy = rng.choice([
                None,
                Some(Consistency::AllAttributes),
                Some(Consistency::Overlapping),
                Some(Consistency::Unchecked),
            ]);
            policy.flatten().into_iter().for_each(|policy| _ = side.uow.set_consistency(policy));
        }
        let (mut stored, mut made) = (Vec::new(), 0);
        for step in 0..60 {
            let side = &mut sides[rng.usize(..2)];
            match rng.u8(..8) {
                0..4 => {
                    let (row, second, token) = (rng.i32(0..4), rng.bool(), format!("<{step}>"));
                    cell(&mut side.uow, row, second).await.push_str(&token);
                    side.pending.push((row, second, token));
                    made += 1;
                }
                4 | 5 => match side.uow.commit().await {
                    Ok(_) => stored.append(&mut side.pending),
                    Err(error) => side.expect_conflict(&error),
                },
                6 => {
                    let read = if rng.bool() {
                        side.uow.query::<Plain>().all().await.err()
                    } else {
                        side.uow.query::<Versioned>().all().await.err()
                    };
                    read.iter().for_each(|error| side.expect_conflict(error));
                }
                _ => {
                    let state = Passivated::from_bytes(&side.uow.passivate().unwrap().to_bytes()).unwrap();
                    let (uow, conflicts) = db.activate_with_conflicts(state).await.unwrap();
                    side.uow = uow;
                    side.concede(&conflicts);
                }
            }
            for (row, second, token) in &side.pending {
                assert!(
                    cell(&mut side.uow, *row, *second).await.contains(token),
                    "seed {seed}: the pending {token} is gone after step {step}"
                );
            }
        }
        let everything = t.rows("SELECT a, b FROM plain; SELECT a, b FROM versioned").await.concat();
        assert!(
            stored.iter().all(|(.., token)| everything.matches(token).count() == 1),
            "seed {seed}: {stored:?} in {everything}"
        );
        assert_eq!(everything.matches('<').count(), stored.len(), "seed {seed}");
        stored_in_all += stored.len();
        conceded_in_all += made - stored.len() - sides[0].pending.len() - sides[1].pending.len();
    }
    assert!(stored_in_all > 300 && conceded_in_all > 30, "{stored_in_all} stored, {conceded_in_all} conceded");
}
