//! Copying a file within a filesystem.

use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::errno::Errno;

use super::{File, Filesystem};

/// The most bytes that are held in memory.
const PIECE: u64 = 1 << 20;

impl Filesystem {
    /// Copies a file's content and permissions to `to`, which is made or overwritten, and returns its
    /// length. Holes stay holes. As with std, the set-id bits are copied too, though the owner is not.
    /// Copying a file onto itself fails with `EINVAL`, and leaves it alone.
    pub fn copy(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<u64> {
        let source = File::open(self, from)?;
        let meta = source.metadata()?;
        if !meta.is_file() {
            return Err(io::Error::new(
                ErrorKind::InvalidInput,
                "the source is not a regular file",
            ));
        }
        let copy =
            File::options().write(true).create(true).mode(meta.mode() & 0o777).open(self, to)?;
        if copy.metadata()?.ino() == meta.ino() {
            return Err(Errno::EINVAL.into());
        }
        let ranges = source.data_ranges()?;
        copy.set_len(0)?;
        copy.set_mode(meta.mode())?;
        let mut piece = vec![0; PIECE.min(meta.len()) as usize];
        for range in ranges {
            let end = range.end.min(meta.len());
            for at in (range.start..end).step_by(PIECE as usize) {
                let piece = &mut piece[..PIECE.min(end - at) as usize];
                source.read_exact_at(piece, at)?;
                copy.write_all_at(piece, at)?;
            }
        }
        copy.set_len(meta.len())?;
        Ok(meta.len())
    }
}
