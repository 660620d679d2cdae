//! What every test needs: a fresh database, and a second connection that does not go through Envelope.

pub mod company;
mod database;
pub mod library;
pub mod program;
pub mod proxy;
pub mod spans;

pub use database::{Engine, TestDb, run};
pub use envelope_orm::prelude::*;
pub use program::assert_has;

/// Makes a test for each engine out of each `async fn(TestDb)`.
macro_rules! on_every_engine {
    ($($test:ident),* $(,)?) => { engine_tests!([sqlite postgres mariadb mysql] all() => $($test),*); };
}

macro_rules! on_servers {
    ($($test:ident),* $(,)?) => { engine_tests!([postgres mariadb mysql] all() => $($test),*); };
}

macro_rules! engine_tests {
    ($engines:tt $needs:meta => $($test:ident),* $(,)?) => {$(
        mod $test {
            engine_tests!(@each $engines $needs, $test);
        }
    )*};
    (@each [$($engine:ident)*] $needs:meta, $test:ident) => { $(engine_tests!(@$engine $needs, $test);)* };
    (@sqlite $needs:meta, $test:ident) => { engine_tests!(@one sqlite Sqlite $needs, $test); };
    (@postgres $needs:meta, $test:ident) => { engine_tests!(@one postgres Postgres all(postgres, $needs), $test); };
    (@mariadb $needs:meta, $test:ident) => { engine_tests!(@one mariadb MariaDb all(mariadb, $needs), $test); };
    (@mysql $needs:meta, $test:ident) => { engine_tests!(@one mysql MySql all(mysql, $needs), $test); };
    (@one $name:ident $engine:ident $needs:meta, $test:ident) => {
        #[test]
        #[cfg_attr(not($needs), ignore = "its server or its samples are not configured; see the README")]
        fn $name() {
            $crate::support::run($crate::support::Engine::$engine, super::$test);
        }
    };
}

/// A struct with the given fields, and defaults for the rest.
macro_rules! new {
    ($entity:ident { $($field:ident: $value:expr),* $(,)? }) => {
        {
        let mut entity = $entity::default();
        $(entity.$field = $value.into();)*
        entity
    }
    };
}

/// Asserts that a call failed with this kind, and that its message has each of these parts.
#[track_caller]
pub fn assert_fails<T: std::fmt::Debug>(
    result: envelope_orm::Result<T>,
    kind: ErrorKind,
    parts: &[&str],
) -> envelope_orm::Error {
    let error = result.expect_err("the call has to fail");
    assert_eq!(error.kind(), kind, "{error}");
    assert_has(&error.to_string(), parts);
    error
}

/// The entity with this key, which has to exist.
pub async fn found<T: Entity>(uow: &mut UnitOfWork, key: impl envelope_orm::Argument<T::Key>) -> Handle<T> {
    uow.find::<T>(key).await.unwrap().expect("the row has to exist")
}

/// The counts of inserted, updated and deleted entities, and of statements.
pub async fn commit(uow: &mut UnitOfWork) -> [u64; 4] {
    let report = uow.commit().await.unwrap();
    [report.inserted, report.updated, report.deleted, report.statements]
}
