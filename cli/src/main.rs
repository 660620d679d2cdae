//! The `envelope` program. It reads arguments and writes results, and leaves the work to the library.

mod generate;
mod output;
mod report;
mod source;
mod subset;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const EXAMPLES: &str = "Examples:
  envelope generate --source sqlite://shop.db --output src/entities.rs
  DATABASE_URL=postgres://me@localhost/shop envelope diagram > shop.mmd
  envelope subset --subject customer --where 'id = 7' --output fixture.sql
  envelope completions bash > ~/.local/share/bash-completion/completions/envelope";

/// Entities, diagrams and subsets from an SQLite, PostgreSQL or MySQL database.
#[derive(Parser)]
#[command(name = "envelope", version, after_help = EXAMPLES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Writes a Rust module with an entity for each table
    Generate(generate::Generate),
    /// Prints a Mermaid diagram of the tables and their references
    Diagram(generate::Diagram),
    /// Extracts some rows, with all that their references need
    Subset(Box<subset::Extract>),
    /// Prints the completions for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let command = arguments();
    // Dropping the work removes its unfinished file and rolls back its transactions.
    let outcome = tokio::select! {
        biased;
        status = interruption() => {
            say("error: interrupted. Nothing was kept.");
            // Returning would wait for a statement that SQLite is still running.
            std::process::exit(status.into());
        }
        outcome = run(command) => outcome,
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&*error) => ExitCode::from(141),
        Err(error) => {
            say(format!("error: {error}"));
            ExitCode::FAILURE
        }
    }
}

/// `--where` and `--limit` belong to the `--subject` before them, so their places are kept.
fn arguments() -> Command {
    let matches = Arguments::command().get_matches();
    let mut command = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()).command;
    if let (Command::Subset(subset), Some((_, given))) = (&mut command, matches.subcommand()) {
        subset.places =
            ["subjects", "conditions", "limits"].map(|name| given.indices_of(name).into_iter().flatten().collect());
    }
    command
}

async fn run(command: Command) -> Result<()> {
    match command {
        Command::Generate(generate) => generate.run().await,
        Command::Diagram(diagram) => diagram.run().await,
        Command::Subset(subset) => subset.run().await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "envelope", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
    }
}

/// Waits for a signal to stop, and gives the exit status that shells use for it.
async fn interruption() -> u8 {
    #[cfg(unix)]
    if let Ok(mut terminate) = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate()) {
        return tokio::select! {
            _ = terminate.recv() => 143,
            Ok(()) = tokio::signal::ctrl_c() => 130,
        };
    }
    match tokio::signal::ctrl_c().await {
        Ok(()) => 130,
        Err(_) => std::future::pending().await,
    }
}

/// A reader such as `head` has had enough, which needs no message.
fn is_closed_pipe(error: &(dyn std::error::Error + 'static)) -> bool {
    let mut causes = std::iter::successors(Some(error), |error| error.source()).take(2);
    causes.any(|cause| cause.downcast_ref::<io::Error>().is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe))
}

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic if that is closed.
fn say(message: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{message}");
}
