//! `envelope generate` and `envelope diagram`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use envelope_orm::schema::{Dates, GenerateOptions};

use crate::source::Source;
use crate::{Result, say};

#[derive(Args)]
#[command(after_help = "Examples:
  envelope generate --source sqlite://shop.db --output src/entities.rs
  envelope generate --source postgres://me@localhost/shop --exclude 'audit_*' --dates jiff")]
pub(crate) struct Generate {
    #[command(flatten)]
    tables: Tables,
    /// The crate for dates and times
    #[arg(long, value_enum, default_value_t = DateCrate::Chrono, value_name = "CRATE")]
    dates: DateCrate,
    /// Maps dates, decimals, UUIDs and JSON as String, so that no other crate is needed
    #[arg(long, conflicts_with = "dates")]
    plain_types: bool,
}

#[derive(Args)]
#[command(after_help = "Example:
  envelope diagram --source mysql://me@localhost/shop --include 'order*' > orders.mmd")]
pub(crate) struct Diagram {
    #[command(flatten)]
    tables: Tables,
}

#[derive(Args)]
struct Tables {
    #[command(flatten)]
    source: Source,
    /// Writes to this file in place of standard output
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Takes only these tables; * stands for any characters
    #[arg(long, value_name = "TABLE", value_delimiter = ',')]
    include: Vec<String>,
    /// Leaves out these tables
    #[arg(long, value_name = "TABLE", value_delimiter = ',')]
    exclude: Vec<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum DateCrate {
    Chrono,
    Time,
    Jiff,
}

impl Tables {
    fn options(&self) -> GenerateOptions {
        let included = self.include.iter().fold(GenerateOptions::new(), GenerateOptions::include);
        self.exclude.iter().fold(included, GenerateOptions::exclude)
    }
}

impl Generate {
    pub(crate) async fn run(self) -> Result<()> {
        let options = self.tables.options().dates(match self.dates {
            DateCrate::Chrono => Dates::Chrono,
            DateCrate::Time => Dates::Time,
            DateCrate::Jiff => Dates::Jiff,
        });
        let inspection = self.tables.source.inspect().await?;
        let generated = inspection.generate(&if self.plain_types { options.plain_types() } else { options })?;
        self.tables.source.output(self.tables.output.as_deref())?.write(&generated.code)?;
        if inspection.tables.is_empty() {
            say("warning: the database has no tables");
        }
        generated.warnings.iter().for_each(|warning| say(format!("warning: {warning}")));
        say(format!("The code needs these dependencies:\n  {}", generated.dependencies.join("\n  ")));
        Ok(())
    }
}

impl Diagram {
    pub(crate) async fn run(self) -> Result<()> {
        let diagram = self.tables.source.inspect().await?.diagram(&self.tables.options())?;
        self.tables.source.output(self.tables.output.as_deref())?.write(&diagram)
    }
}
