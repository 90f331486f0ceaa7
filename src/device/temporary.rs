//! A file without a name, in which a command keeps data for a while.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

/// It is made at the first write. What has not been written reads as zeros.
pub struct Temporary {
    dir: PathBuf,
    file: OnceLock<File>,
}

impl Temporary {
    pub fn new_in(dir: &Path) -> Self {
        Self { dir: dir.into(), file: OnceLock::new() }
    }

    fn file(&self) -> io::Result<&File> {
        if let Some(file) = self.file.get() {
            return Ok(file);
        }
        let made = tempfile::tempfile_in(&self.dir)?;
        Ok(self.file.get_or_init(|| made))
    }
}

impl FileExt for Temporary {
    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<usize> {
        match self.file.get().map_or(Ok(0), |file| file.read_at(out, offset))? {
            0 => {
                out.fill(0);
                Ok(out.len())
            }
            count => Ok(count),
        }
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.file()?.write_at(bytes, offset)
    }
}
