//! Reads an existing Chinook database: `cargo run --example chinook -- sqlite://chinook.db?mode=ro`.
//!
//! Add `--features postgres` or `--features mysql` for a server.

mod entities;

use std::process::ExitCode;

use envelope_orm::prelude::*;
use rust_decimal::Decimal;

use entities::{Album, Artist, Invoice};

async fn report(url: &str) -> envelope_orm::Result<()> {
    let db = Database::connect(url, entities::model(url)).await?;
    let mut uow = db.unit_of_work();

    let invoices = uow.query::<Invoice>().all().await?;
    let total: Decimal = invoices.iter().map(|&invoice| uow[invoice].total).sum();
    println!("{} invoices total {total}", invoices.len());

    let artist = uow.query::<Artist>().filter(Artist::NAME.eq("Iron Maiden")).one().await?;
    for album in uow.load(artist, Artist::ALBUMS).await? {
        let tracks = uow.load(album, Album::TRACKS).await?;
        println!("{:>3} tracks on {}", tracks.len(), uow[album].title);
    }
    println!("{} statements in all", uow.statements());
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = match std::env::args().nth(1) {
        Some(url) => report(&url).await.map_err(|error| error.to_string()),
        None => Err("Pass the URL of a Chinook database.".to_owned()),
    };
    outcome.inspect_err(|message| eprintln!("{message}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
