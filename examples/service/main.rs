//! An HTTP service for authors and their books. `app.rs` lists the routes.
//!
//! ```sh
//! cargo run --example service --features service   # DATABASE_URL and LISTEN override the defaults
//! curl localhost:3000/authors -d '{"name": "Austen", "books": [{"title": "Emma"}]}'
//! curl 'localhost:3000/authors/1?graph=books'
//! ```

mod app;
mod failure;

use std::env;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = env::var("DATABASE_URL").unwrap_or_else(|_| "sqlite::memory:".to_owned());
    let db = app::connect(&url).await?;

    let address = env::var("LISTEN").unwrap_or_else(|_| "127.0.0.1:3000".to_owned());
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("Listening on http://{}", listener.local_addr()?);

    let interrupted = async { _ = tokio::signal::ctrl_c().await };
    axum::serve(listener, app::router(db.clone())).with_graceful_shutdown(interrupted).await?;
    db.close().await;
    Ok(())
}
