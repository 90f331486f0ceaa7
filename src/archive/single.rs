//! One file of the host, or a pipe, that is added as it is.

use std::fs::File;
use std::io;
use std::path::Path;

use anyhow::{Context, Result};

use super::node::{Node, Piece};
use super::place::Place;
use super::tar::Input;
use super::{Tree, host};
use crate::error::{Error, Escaped};
use crate::fs::{CAPABILITIES, Fs, LastLink};
use crate::layout::FileType;
use crate::sys::proc::umask;
use crate::volume::stream::Stream;

pub struct SingleFile {
    node: Node,
    /// Whether it is only bytes, without a mode or an owner of its own.
    is_piped: bool,
}

impl SingleFile {
    /// Opens the file at `source`, or standard input for `-`. A pipe is read to its end.
    pub fn open(source: &Path) -> Result<Self> {
        let is_piped = source == "-" || !source.metadata()?.is_file();
        let mut node = if is_piped {
            Node::implied(FileType::File, 0o644 & !umask())
        } else {
            let place = Place::new(source)?;
            host::describe(&place, &place.reach(Path::metadata)?)?
        };
        // Pipes, and the files in /proc, show their size only by being read.
        if node.size == 0 {
            let stream = if source == "-" {
                Stream::new(io::stdin())
            } else {
                Stream::new(File::open(source)?)
            };
            let mut input = Input::new(stream, None)?;
            let kept = input.keep_rest()?;
            node.size = kept.end - kept.start;
            node.content = input.store();
            node.pieces = vec![Piece { bytes: 0..node.size, from: kept.start }];
        }
        Ok(Self { node, is_piped })
    }

    /// Adds it to `tree` as `name` in the directory at the path `dir`.
    pub fn add_to(mut self, tree: &mut Tree<'_>, dir: &[u8], name: &[u8]) -> Result<()> {
        if self.is_piped
            && let Some(fs) = tree.base
        {
            self.take_attributes(fs, &[dir, b"/", name].concat())?;
        }
        let dir = tree.make_directories(dir)?;
        let id = tree.add(self.node, name)?;
        tree.put(dir, name, id).with_context(|| Escaped(name).to_string())?;
        Ok(())
    }

    /// Takes the attributes of the regular file at `path`, if there is one. As when a user writes to that
    /// file, its set-id bits and capabilities are lost.
    fn take_attributes(&mut self, fs: &Fs, path: &[u8]) -> Result<()> {
        let old = match fs.namei(path, LastLink::Follow) {
            Ok(old) if old.file_type() == FileType::File => old,
            Ok(_) | Err(Error::Refused(_)) => return Ok(()),
            Err(error) => return Err(error.into()),
        };
        self.node.mode = old.mode & !(libc::S_ISUID | libc::S_ISGID);
        self.node.uid = old.uid;
        self.node.gid = old.gid;
        self.node.xattrs = fs.xattrs(old.ino)?;
        self.node.xattrs.remove(CAPABILITIES);
        Ok(())
    }
}
