//! `envelope subset`.

use std::fs;
use std::path::{Path, PathBuf};

use clap::{ArgGroup, Args, ValueEnum};
use envelope_orm::subset::{Follow, Rules, Subject, Subset, TableRows, WriteOptions};

use crate::output::Output;
use crate::report::{self, Meter};
use crate::source::{Source, connect, sqlite_file};
use crate::{Result, say};

#[derive(Args)]
#[command(group = ArgGroup::new("result").required(true).multiple(true), after_help = "Examples:
  envelope subset --source postgres://me@localhost/shop --subject customer --where 'id < 10' --output fixture.sql
  envelope subset --rules subset.toml --target sqlite://local.db --create-schema
  envelope subset --subject customer --limit 3 --dry-run
  envelope subset --subject customer --limit 3 --why product 'id = 42'")]
pub(crate) struct Extract {
    #[command(flatten)]
    source: Source,
    /// A table to start from; may be repeated
    #[arg(long = "subject", value_name = "TABLE", required_unless_present = "rules")]
    subjects: Vec<String>,
    /// The SQL condition on the subject before it
    #[arg(long = "where", value_name = "SQL", requires = "subjects", allow_hyphen_values = true)]
    conditions: Vec<String>,
    /// The most rows of the subject before it, by their key
    #[arg(long = "limit", value_name = "N", requires = "subjects")]
    limits: Vec<u64>,
    /// Which rows come with the subjects [default: owned]
    #[arg(long, value_name = "MODE")]
    follow: Option<Mode>,
    /// A TOML file of subjects, rules for associations, and masks
    #[arg(long, value_name = "FILE")]
    rules: Option<PathBuf>,
    /// The secret behind masks that hash
    #[arg(long, value_name = "KEY", env = "ENVELOPE_MASK_KEY", hide_env_values = true)]
    mask_key: Option<String>,
    /// Writes to this file, or with - to standard output
    #[arg(long, short, value_name = "FILE", group = "result", conflicts_with = "target")]
    output: Option<PathBuf>,
    /// What to write [default: jsonl for a .jsonl file, otherwise sql]
    #[arg(long, conflicts_with = "target")]
    format: Option<Format>,
    /// Copies the rows into this database, which may be of another engine
    #[arg(long, value_name = "URL", group = "result")]
    target: Option<String>,
    /// Creates the tables that the target lacks
    #[arg(long, requires = "target", conflicts_with = "output")]
    create_schema: bool,
    /// Updates the rows whose keys are there already
    #[arg(long)]
    upsert: bool,
    /// Switches MySQL's foreign key checks off for a cycle that it cannot write otherwise
    #[arg(long)]
    allow_unchecked_cycles: bool,
    /// Prints what each day of the search finds, and writes nothing
    #[arg(long, group = "result")]
    dry_run: bool,
    /// Prints the path from a subject to the row of TABLE that meets SQL, and writes nothing
    #[arg(long, num_args = 2, value_names = ["TABLE", "SQL"], group = "result", conflicts_with = "dry_run")]
    why: Option<Vec<String>>,
    /// For each of `subjects`, `conditions` and `limits`, the places of its values on the command line.
    #[arg(skip)]
    pub(crate) places: [Vec<usize>; 3],
}

#[derive(Clone, Copy, ValueEnum)]
enum Mode {
    /// All that the subjects reference
    Parents,
    /// All that reference the subjects, and all that any of those reference
    Owned,
    /// Both directions from every row
    All,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    /// A script that inserts the rows, for the engine's own client
    Sql,
    /// A JSON object for each row
    Jsonl,
    /// A script that deletes the subjects and what they own
    Delete,
}

/// An SQLite file that the copy creates. It is removed when dropped, unless the copy has succeeded.
struct NewFile(Option<String>);

impl Extract {
    pub(crate) async fn run(self) -> Result<()> {
        let meter = Meter::new();
        let rules = self.rules()?.on_progress(meter.listener());
        let is_written = !self.dry_run && self.why.is_none();
        let output = self.source.output(self.output.as_deref().filter(|_| is_written))?;
        let source = self.source.connect().await?;
        let mut subset = source.subset(&rules).await?;
        let summary = match (&self.why, &self.target) {
            (Some(row), _) => {
                let absent = || format!("No row of `{}` where {} is in the subset.", row[0], row[1]);
                let path = subset.why(&row[0], &row[1]).await?.ok_or_else(absent)?;
                meter.clear();
                return output.write(&path.iter().map(|step| format!("{step}\n")).collect::<String>());
            }
            _ if self.dry_run => {
                let days = subset.days().await?;
                meter.clear();
                output.write(&report::days(&days)).map(|()| subset.tables())?
            }
            (_, Some(target)) => self.copy(&mut subset, target).await?,
            _ => self.write(&mut subset, output).await?,
        };
        meter.clear();
        subset.warnings().iter().for_each(|warning| say(format!("warning: {warning}")));
        say(report::summary(&summary));
        Ok(())
    }

    fn rules(&self) -> Result<Rules> {
        let read = |path: &PathBuf| -> Result<Rules> {
            let content = fs::read(path).map_err(|error| format!("Cannot read `{}`: {error}", path.display()))?;
            Ok(Rules::from_toml(content).map_err(|error| format!("`{}`: {error}", path.display()))?)
        };
        let mut rules = self
            .rules
            .as_ref()
            .map_or_else(|| Ok(Rules::new()), read)?
            .mask_key(self.mask_key.clone().unwrap_or_default());
        for (index, table) in self.subjects.iter().enumerate() {
            let subject = self
                .option_of(index, 1, "--where")?
                .map(|at| &self.conditions[at])
                .into_iter()
                .fold(Subject::new(table), Subject::filter);
            rules = rules.subject(
                self.option_of(index, 2, "--limit")?
                    .map(|at| self.limits[at])
                    .into_iter()
                    .fold(subject, Subject::limit),
            );
        }
        let mode = self.follow.map(|mode| match mode {
            Mode::Parents => Follow::Parents,
            Mode::Owned => Follow::Owned,
            Mode::All => Follow::All,
        });
        Ok(self.source.schemas.iter().fold(mode.into_iter().fold(rules, Rules::follow), Rules::schema))
    }

    /// Which value of an option belongs to a subject: the one after it, or before it if it is the first.
    fn option_of(&self, subject: usize, option: usize, flag: &str) -> Result<Option<usize>> {
        let owner = |place: usize| self.places[0].iter().rposition(|&own| own < place).unwrap_or(0);
        let mut found = (0..self.places[option].len()).filter(|&at| owner(self.places[option][at]) == subject);
        match (found.next(), found.next()) {
            (first, None) => Ok(first),
            _ => Err(format!(
                "The subject `{}` has more than one {flag}. Put each after its own --subject.",
                self.subjects[subject]
            )
            .into()),
        }
    }

    fn options(&self) -> WriteOptions {
        let flags = [
            (self.upsert, WriteOptions::upsert as fn(WriteOptions) -> WriteOptions),
            (self.create_schema, WriteOptions::create_schema),
            (self.allow_unchecked_cycles, WriteOptions::allow_unchecked_cycles),
        ];
        flags.into_iter().filter(|(is_set, _)| *is_set).fold(WriteOptions::new(), |options, (_, set)| set(options))
    }

    async fn write(&self, subset: &mut Subset, mut output: Output) -> Result<Vec<TableRows>> {
        let is_json = self
            .output
            .as_deref()
            .and_then(Path::extension)
            .is_some_and(|extension| extension == "jsonl" || extension == "ndjson");
        let summary = match self.format.unwrap_or(if is_json { Format::Jsonl } else { Format::Sql }) {
            Format::Sql => subset.write_sql(&mut output.writer, &self.options()).await?,
            Format::Jsonl => subset.write_json_lines(&mut output.writer).await?,
            Format::Delete => subset.write_delete_sql(&mut output.writer, &self.options()).await?,
        };
        output.finish().map(|()| summary)
    }

    async fn copy(&self, subset: &mut Subset, url: &str) -> Result<Vec<TableRows>> {
        let missing = sqlite_file(url).filter(|file| !Path::new(file).exists());
        if let Some(file) = missing.filter(|_| !self.create_schema) {
            return Err(format!(
                "The target's SQLite file `{file}` does not exist. To create it, pass --create-schema."
            )
            .into());
        }
        let mut file = NewFile(missing.map(str::to_owned));
        let target = connect(url).await.map_err(|error| format!("The target: {error}"))?;
        let copied = subset.copy_to(&target, &self.options()).await;
        target.close().await;
        file.0.take_if(|_| copied.is_ok());
        Ok(copied?)
    }
}

impl Drop for NewFile {
    fn drop(&mut self) {
        for file in self.0.iter().flat_map(|file| ["", "-wal", "-shm"].map(|suffix| format!("{file}{suffix}"))) {
            let _ = fs::remove_file(file);
        }
    }
}
