//! `namei`: from a path to an inode. An import resolves paths by the same rules, in a tree of its own.

use nix::errno::Errno;

use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::inode::Inode;
use crate::layout::{FileType, Ino};

/// How many symlinks one path may lead through, as in Linux.
pub const MAX_SYMLINKS: u32 = 40;

/// What to do with a symlink at the end of a path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LastLink {
    Follow,
    Keep,
}

/// A tree in which paths can be resolved.
pub trait Namespace {
    type Node: Copy;
    type Error;

    fn root(&mut self) -> std::result::Result<Self::Node, Self::Error>;

    /// What `name` in `dir` leads to. The name may be `..`.
    fn child(
        &mut self,
        dir: Self::Node,
        name: &[u8],
    ) -> std::result::Result<Option<Self::Node>, Self::Error>;

    fn is(&self, node: Self::Node, file_type: FileType) -> bool;

    fn readlink(&mut self, link: Self::Node) -> std::result::Result<Vec<u8>, Self::Error>;
}

/// Where a path leads.
pub enum Resolved<Node> {
    Found(Node),
    Missing,
    /// The path goes on after this name, which is no directory.
    NotADirectory(Vec<u8>),
    TooManySymlinks,
}

impl<Node> Resolved<Node> {
    /// The node, or else the error that a system call would give.
    pub fn found(self) -> Result<Node> {
        match self {
            Self::Found(node) => Ok(node),
            Self::Missing => Err(Errno::ENOENT.into()),
            Self::NotADirectory(_) => Err(Errno::ENOTDIR.into()),
            Self::TooManySymlinks => Err(Errno::ELOOP.into()),
        }
    }
}

/// Splits a path before its last name, and drops the slashes that follow that name.
pub fn split_last(path: &[u8]) -> (&[u8], &[u8]) {
    let end = path.iter().rposition(|&byte| byte != b'/').map_or(0, |last| last + 1);
    let start = path[..end].iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
    (&path[..start], &path[start..end])
}

/// Resolves `path` from the directory `from`, even if it starts with a slash.
pub fn resolve<T: Namespace>(
    tree: &mut T,
    from: T::Node,
    path: &[u8],
    last_link: LastLink,
) -> std::result::Result<Resolved<T::Node>, T::Error> {
    let backwards = |path: &[u8]| Vec::from_iter(path.rsplit(|&byte| byte == b'/').map(Vec::from));
    let mut names = backwards(path);
    let mut here = from;
    let mut symlinks = 0;
    while let Some(name) = names.pop() {
        if name == b"" || name == b"." {
            continue;
        }
        let Some(next) = tree.child(here, &name)? else { return Ok(Resolved::Missing) };
        let is_last = names.is_empty();
        if tree.is(next, FileType::Symlink) && (!is_last || last_link == LastLink::Follow) {
            symlinks += 1;
            if symlinks > MAX_SYMLINKS {
                return Ok(Resolved::TooManySymlinks);
            }
            let target = tree.readlink(next)?;
            if target.starts_with(b"/") {
                here = tree.root()?;
            }
            names.extend(backwards(&target));
        } else if is_last || tree.is(next, FileType::Directory) {
            here = next;
        } else {
            return Ok(Resolved::NotADirectory(name));
        }
    }
    Ok(Resolved::Found(here))
}

impl Namespace for &Fs {
    type Node = Inode;
    type Error = Error;

    fn root(&mut self) -> Result<Inode> {
        self.stat(Ino::ROOT)
    }

    fn child(&mut self, dir: Inode, name: &[u8]) -> Result<Option<Inode>> {
        if name == b".." { self.stat(Ino(dir.parent)).map(Some) } else { self.find(dir.ino, name) }
    }

    fn is(&self, node: Inode, file_type: FileType) -> bool {
        node.file_type() == file_type
    }

    fn readlink(&mut self, link: Inode) -> Result<Vec<u8>> {
        Fs::readlink(self, link.ino)
    }
}

impl Fs {
    /// Resolves a path from the root.
    pub fn namei(&self, path: &[u8], last_link: LastLink) -> Result<Inode> {
        let root = self.stat(Ino::ROOT)?;
        if !root.is_dir() {
            return Err(Errno::ENOTDIR.into());
        }
        resolve(&mut &*self, root, path, last_link)?.found()
    }
}
