//! The database that a command reads.

use std::path::Path;
use std::time::Duration;

use clap::Args;
use envelope_orm::schema::Inspection;
use envelope_orm::{Database, Model};

use crate::Result;
use crate::output::Output;

/// How long a server may take to answer at all.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Args)]
pub(crate) struct Source {
    /// The database: sqlite://FILE, postgres://… or mysql://…
    #[arg(long = "source", value_name = "URL", env = "DATABASE_URL", hide_env_values = true)]
    url: String,
    /// Reads this schema in place of the connection's own; may be repeated
    #[arg(long = "schema", value_name = "NAME")]
    pub(crate) schemas: Vec<String>,
}

impl Source {
    /// An SQLite file is opened read-only, so that it is neither created nor changed.
    pub(crate) async fn connect(&self) -> Result<Database> {
        let Some(file) = sqlite_file(&self.url) else { return connect(&self.url).await };
        if !file.contains('%') && !file.starts_with("file:") && !Path::new(file).is_file() {
            return Err(format!("The SQLite file `{file}` does not exist. Check the path in the URL.").into());
        }
        let (address, query) = self.url.split_once('?').unwrap_or((&self.url, ""));
        let others = query.split('&').filter(|option| !option.is_empty() && !option.starts_with("mode="));
        connect(&format!("{address}?{}", others.chain(["mode=ro"]).collect::<Vec<&str>>().join("&"))).await
    }

    /// Opens where a result goes, unless that would replace the database.
    pub(crate) fn output(&self, path: Option<&Path>) -> Result<Output> {
        let real = |path: &Path| path.canonicalize().ok();
        match path
            .and_then(real)
            .filter(|path| sqlite_file(&self.url).and_then(|file| real(file.as_ref())).as_ref() == Some(path))
        {
            Some(path) => Err(format!("`{}` is the source database. Name another output file.", path.display()).into()),
            None => Output::open(path),
        }
    }

    pub(crate) async fn inspect(&self) -> Result<Inspection> {
        let database = self.connect().await?;
        let inspection = if self.schemas.is_empty() {
            database.inspect().await
        } else {
            database.inspect_schemas(&self.schemas).await
        };
        database.close().await;
        Ok(inspection?)
    }
}

pub(crate) async fn connect(url: &str) -> Result<Database> {
    let silent = |_| {
        format!(
            "The server did not answer within {} seconds. Check the host and the port in the URL.",
            PATIENCE.as_secs()
        )
    };
    Ok(tokio::time::timeout(PATIENCE, Database::connect(url, Model::new())).await.map_err(silent)??)
}

/// The path in an SQLite URL, unless the database is in memory.
pub(crate) fn sqlite_file(url: &str) -> Option<&str> {
    let rest = url.strip_prefix("sqlite:")?;
    rest.strip_prefix("//").unwrap_or(rest).split('?').next().filter(|path| !matches!(*path, "" | ":memory:"))
}
