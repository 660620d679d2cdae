//! Servers that are too old, which `.ci/versions` starts.

use crate::support::*;

#[tokio::test]
#[ignore = "it needs the old servers of `.ci/versions`"]
async fn a_server_that_is_too_old_is_refused_with_its_version() {
    let url = std::env::var("ENVELOPE_TEST_OLD_URL").unwrap();
    let version = std::env::var("ENVELOPE_TEST_OLD_VERSION").unwrap();
    assert_fails(Database::connect(&url, model![]).await, ErrorKind::Unsupported, &[&version, "or later"]);
    let adopted = match url.starts_with("postgres") {
        true => Database::from_pool(sqlx::PgPool::connect(&url).await.unwrap(), model![]).await,
        false => Database::from_pool(sqlx::MySqlPool::connect(&url).await.unwrap(), model![]).await,
    };
    assert_fails(adopted, ErrorKind::Unsupported, &[&version, "or later"]);
}
