//! Where a result goes. A file appears whole or not at all.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use crate::Result;

pub(crate) struct Output {
    pub(crate) writer: BufWriter<Box<dyn Write + Send>>,
    /// The file that is being written, which is removed when dropped, and the one that it will replace.
    draft: Option<(TempPath, PathBuf)>,
}

impl Output {
    /// Standard output, if there is no path or it is `-`.
    pub(crate) fn open(path: Option<&Path>) -> Result<Self> {
        match path.filter(|path| *path != Path::new("-")) {
            Some(path) => Self::create(path).map_err(|error| failure(path, &error)),
            None => Ok(Self::new(io::stdout(), None)),
        }
    }

    fn new(sink: impl Write + Send + 'static, draft: Option<(TempPath, PathBuf)>) -> Self {
        Self { writer: BufWriter::with_capacity(1 << 16, Box::new(sink)), draft }
    }

    fn create(path: &Path) -> io::Result<Self> {
        let existing = fs::metadata(path).ok();
        // A device or a pipe cannot be replaced.
        if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
            return Ok(Self::new(File::options().write(true).open(path)?, None));
        }
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let folder = path.parent().unwrap_or(&path);
        fs::metadata(folder)?;
        let (file, draft) = tempfile::Builder::new()
            .prefix(".envelope-")
            .make_in(folder, |draft| File::create_new(draft))?
            .into_parts();
        existing.map_or(Ok(()), |existing| file.set_permissions(existing.permissions()))?;
        Ok(Self::new(file, Some((draft, path))))
    }

    pub(crate) fn finish(self) -> Result<()> {
        let flushed =
            self.writer.into_inner().map_err(io::IntoInnerError::into_error).and_then(|mut sink| sink.flush());
        let Some((draft, path)) = self.draft else { return Ok(flushed?) };
        flushed.and_then(|()| Ok(draft.persist(&path)?)).map_err(|error| failure(&path, &error))
    }

    pub(crate) fn write(mut self, text: &str) -> Result<()> {
        self.writer.write_all(text.as_bytes())?;
        self.finish()
    }
}

fn failure(path: &Path, error: &io::Error) -> Box<dyn std::error::Error + Send + Sync> {
    format!("Cannot write `{}`: {error}", path.display()).into()
}
