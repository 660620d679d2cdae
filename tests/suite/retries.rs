use std::sync::atomic::{AtomicU32, Ordering};

use envelope_orm::{Error, Retry};

use crate::support::*;

on_every_engine!(
    transfers_add_up_with_a_version,
    transfers_add_up_without_one,
    only_what_is_retryable_is_retried_and_not_forever
);
on_servers!(a_deadlock_is_retried);

macro_rules! bank {
    ($module:ident, $test:ident, $($version:tt)*) => {
        mod $module {
            use super::*;

            #[entity]
            pub struct Account {
                #[id]
                pub id: i32,
                pub balance: i64,
                $($version)*
                pub revision: i32,
            }
        }

        async fn $test(t: TestDb) {
            use $module::Account;
            let db = open(&t, model![Account, Transfer]).await;
            let task = |seed: u64| {
                let (db, mut rng) = (db.clone(), fastrand::Rng::with_seed(seed));
                tokio::spawn(async move {
                    for _ in 0..500 {
                        let (source, step, amount) = (rng.i32(0..10), rng.i32(1..10), rng.i64(1..100));
                        let target = (source + step) % 10;
                        let transfer = db.transact_with(envelope_orm::Retry::default().attempts(200), async |uow| {
                            let (from, to) = (found::<Account>(uow, source).await, found::<Account>(uow, target).await);
                            uow[from].balance -= amount;
                            uow[to].balance += amount;
                            uow.add(Transfer { id: 0, source, target, amount });
                            Ok(())
                        });
                        transfer.await.unwrap();
                    }
                })
            };
            futures_util::future::try_join_all((0..8).map(task)).await.unwrap();
            let ledger = "(SELECT sum(amount) FROM transfer WHERE target = account.id) - (SELECT sum(amount) FROM transfer WHERE source = account.id)";
            assert_eq!((t.count("transfer").await, t.count(&format!("account WHERE balance = {ledger}")).await), (4000, 10));
        }
    };
}

bank!(versioned, transfers_add_up_with_a_version, #[version]);
bank!(plain, transfers_add_up_without_one,);

#[entity]
struct Transfer {
    #[id(generated)]
    id: i64,
    source: i32,
    target: i32,
    amount: i64,
}

async fn open(t: &TestDb, model: Model) -> Database {
    let accounts: Vec<String> = (0..10).map(|id| format!("({id}, 0, 0)")).collect();
    t.create_with(model, &format!("INSERT INTO account VALUES {}", accounts.join(", "))).await
}

async fn only_what_is_retryable_is_retried_and_not_forever(t: TestDb) {
    let (db, attempts) = (open(&t, model![plain::Account]).await, AtomicU32::new(0));
    let always_overtaken = db.transact_with(Retry::default().attempts(3), async |uow| {
        attempts.fetch_add(1, Ordering::SeqCst);
        let account = found::<plain::Account>(uow, 0).await;
        uow[account].balance = -1;
        t.execute("UPDATE account SET balance = balance + 1").await;
        Ok(())
    });
    assert_fails(always_overtaken.await, ErrorKind::Conflict, &[]);
    assert_eq!(attempts.swap(0, Ordering::SeqCst), 3);

    let declined = db.transact(async |uow| {
        attempts.fetch_add(1, Ordering::SeqCst);
        uow.query::<plain::Account>().delete_all().await?;
        Err::<(), _>(Error::application("insufficient funds"))
    });
    assert_fails(declined.await, ErrorKind::Application, &["insufficient funds"]);
    assert_eq!((attempts.into_inner(), t.count("account").await), (1, 10));
}

async fn a_deadlock_is_retried(t: TestDb) {
    let (db, attempts, both_hold_one) =
        (open(&t, model![plain::Account]).await, AtomicU32::new(0), tokio::sync::Barrier::new(2));
    let (attempts, both_hold_one) = (&attempts, &both_hold_one);
    let cross = |first: i32| {
        db.transact(async move |uow| {
            let account = uow.find::<plain::Account>(first).lock(Lock::EXCLUSIVE).await?.unwrap();
            if attempts.fetch_add(1, Ordering::SeqCst) < 2 {
                both_hold_one.wait().await;
            }
            uow.find::<plain::Account>(1 - first).lock(Lock::EXCLUSIVE).await?;
            uow[account].balance += 1;
            Ok(())
        })
    };
    tokio::try_join!(cross(0), cross(1)).unwrap();
    assert!(attempts.load(Ordering::SeqCst) > 2);
    assert_eq!(t.count("account WHERE balance = 1").await, 2);
}
