//! Finding a file's path, to say which file is damaged.
//!
//! An inode does not hold its names. But a file remembers the directory in
//! which it was last given one, so the search reads only the directories on its path.

use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::inode::Inode;
use crate::layout::{self, Ino, dirent};

/// No system call takes a longer path. This also ends the search if damage has made a cycle.
const MAX_PATH: usize = 4096;

impl Fs {
    /// Adds the file's path to an error about a checksum, if it can be found. The caller holds no
    /// inode's lock.
    pub fn with_path(&self, mut error: Error) -> Error {
        if let Error::Mismatch(mismatch) = &mut error {
            mismatch.path = self.path_of(mismatch.ino).unwrap_or(None).map(Vec::into);
        }
        error
    }

    fn path_of(&self, mut ino: Ino) -> Result<Option<Vec<u8>>> {
        let mut path = Vec::new();
        while ino != Ino::ROOT {
            let parent = self.iget(Ino(self.peek(ino)?.parent))?;
            let dir = parent.inode.read();
            let Some(name) = self.name_in(&dir, ino)? else { return Ok(None) };
            path = [b"/", &name[..], &path].concat();
            if path.len() > MAX_PATH {
                return Ok(None);
            }
            ino = dir.ino;
        }
        Ok(Some(path))
    }

    /// A name that `ino` has in `dir`, which is locked.
    fn name_in(&self, dir: &Inode, ino: Ino) -> Result<Option<Vec<u8>>> {
        if !dir.is_dir() {
            return Ok(None);
        }
        for lbn in 0..dir.size_in_blocks() {
            let Some(buf) = self.dir_block(dir, lbn)? else { continue };
            for (_, name, target) in dirent::entries(layout::body(&buf)) {
                if target.ino == ino {
                    return Ok(Some(name.to_vec()));
                }
            }
        }
        Ok(None)
    }
}
